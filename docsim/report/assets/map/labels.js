// The names of the topics on the map. Larger topics come first, and no name covers another.

const AREA_FOR_LABEL = 17_000; // in square pixels
const LABEL_GAP = 3;
const SECOND_LINE = 24; // characters; the list of topics has the whole name

class TopicLabels {
  constructor(docs, camera) {
    Object.assign(this, { docs, camera, levels: [], element: tag("div.labels", { "aria-hidden": true }) });
  }

  // From now on, names only the topics that have lit documents, and where those lie.
  restrict(isLit) {
    this.isLit = isLit;
    this.levels = [];
  }

  // A level takes over at the zoom at which its names have room.
  chooseLevel() {
    const { width, height, zoom } = this.camera;
    const zoomFor = (level) => Math.sqrt((this.docs.levels[level].names.length * AREA_FOR_LABEL) / (width * height));
    const main = Math.max(0.8, zoomFor(1));
    return zoom < main ? 0 : zoom < Math.max(2.2 * main, zoomFor(2)) ? 1 : 2;
  }

  labelsOf(level) {
    const { topic, names } = this.docs.levels[level];
    const members = names.map(() => []);
    for (let doc = 0; doc < topic.length; doc++) if (this.isLit[doc] && topic[doc] >= 0) members[topic[doc]].push(doc);
    const labels = [];
    for (const [number, some] of members.entries()) {
      if (!some.length) continue;
      const [first, ...rest] = names[number].split(", ");
      while (rest.length > 1 && rest.join(", ").length > SECOND_LINE) rest.pop();
      const lines = [first, rest.join(", ")].map((line) => line && tag("span", { dir: "auto" }, line));
      labels.push({ ...centerOf(this.docs, some), count: some.length, element: tag("div.label", {}, lines) });
    }
    return labels.sort((a, b) => b.count - a.count);
  }

  show(level) {
    this.shown = this.levels[level] ??= this.labelsOf(level);
    this.element.dataset.level = level;
    fill(this.element, this.shown.map(({ element }) => element));
    for (const label of this.shown) label.size ??= [label.element.offsetWidth, label.element.offsetHeight];
  }

  // Places the names, clear of the boxes in `taken`. Each box is [left, top, width, height].
  place(taken) {
    const { camera } = this;
    const level = this.chooseLevel();
    if (!this.shown || this.shown !== this.levels[level]) this.show(level);
    const isFree = ([left, top, width, height]) =>
      top >= 0 &&
      top + height <= camera.height &&
      taken.every(
        ([x, y, across, down]) =>
          Math.max(left - x - across, x - left - width, top - y - down, y - top - height) > LABEL_GAP,
      );
    for (const { x, y, radius, element, size: [width, height] } of this.shown) {
      const [center, middle] = camera.toScreen(x, y);
      const left = clamp(center - width / 2, 4, camera.width - width - 4);
      // A name stands beside a topic that is so small that it would hide it.
      const reach = radius * camera.scale;
      const [on, beside] = [[-0.5 * height, -height, 0], [-height - 1.4 * reach - 8, 1.4 * reach + 8]];
      const shifts = reach < 0.7 * height ? [...beside, ...on] : [...on, -1.6 * height, 0.6 * height];
      const boxes = shifts.map((shift) => [left, middle + shift, width, height]);
      const box = center >= 0 && center <= camera.width && boxes.find(isFree);
      element.style.visibility = box ? "" : "hidden";
      if (!box) continue;
      taken.push(box);
      element.style.transform = `translate(${Math.round(box[0])}px, ${Math.round(box[1])}px)`;
    }
  }
}

