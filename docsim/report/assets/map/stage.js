// The map itself: the points, the names, and above them the lines, rings, lasso and tooltip.

const DRAFT_POINTS = 20_000; // from so many, a moving map is painted at one pixel a CSS pixel
const REST_MS = 140;

// Returns a test of whether a point is within a polygon. Each horizontal band has its own edges.
function polygonTest(corners) {
  const heights = corners.map(([, y]) => y);
  const [top, bottom] = [Math.min(...heights), Math.max(...heights)];
  const bands = Array.from({ length: 129 }, () => []);
  const bandOf = (y) => Math.floor((128 * (y - top)) / (bottom - top));
  corners.forEach(([x, y], i) => {
    const [toX, toY] = corners.at(i - 1);
    for (let band = bandOf(Math.min(y, toY)); band <= bandOf(Math.max(y, toY)); band++) {
      bands[band].push({ x, y, toY, slope: (toX - x) / (toY - y) });
    }
  });
  return (x, y) => {
    if (y <= top || y >= bottom) return false;
    let isInside = false;
    for (const edge of bands[bandOf(y)]) {
      if (edge.y > y !== edge.toY > y && x < edge.x + (y - edge.y) * edge.slope) isInside = !isInside;
    }
    return isInside;
  };
}

class Stage {
  constructor(app) {
    const { docs, signal } = app;
    Object.assign(this, { app, docs, hovered: -1, lasso: null, movedAt: -Infinity });
    this.camera = new Camera(docs, () => this.moved());
    this.painter = new PointPainter(docs, this.camera);
    this.labels = new TopicLabels(docs, this.camera);
    this.marks = tag("canvas");
    this.tooltip = tag("div.tooltip", { hidden: "" });
    const label = "Map of the documents. Arrow keys pan, N reads the next document, and ? lists all keys.";
    const layers = [this.painter.canvas, this.marks, this.labels.element, this.tooltip];
    this.element = tag("div.stage", { tabindex: 0, role: "application", "aria-label": label }, layers);

    const observer = new ResizeObserver(([{ contentRect }]) => {
      this.camera.resize(contentRect.width, contentRect.height);
      this.repaint();
    });
    observer.observe(this.element);
    addEventListener("resize", () => this.repaint(), { signal }); // the pixel ratio may have changed
    signal.addEventListener("abort", () => observer.disconnect());
  }

  moved() {
    this.movedAt = performance.now();
    this.hover(-1);
    this.repaint();
  }

  repaint() {
    this.isStale = true;
    this.requestFrame();
  }

  requestFrame() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (this.camera.width && this.camera.height && !this.app.signal.aborted) this.draw();
    });
  }

  draw() {
    this.camera.advance();
    const ratio = Math.min(devicePixelRatio, 3);
    const isDraft = ratio > 1 && this.docs.count >= DRAFT_POINTS && performance.now() - this.movedAt < REST_MS;
    if (this.isStale) {
      this.isStale = false;
      this.painter.paint(isDraft ? 1 : ratio);
      this.labels.place(this.obstacles());
      clearTimeout(this.sharpening);
      if (isDraft) this.sharpening = setTimeout(() => this.repaint(), REST_MS);
    }
    this.drawMarks(ratio);
  }

  // Returns the boxes that names must keep clear of: the controls, and the open document's lines.
  obstacles() {
    const controls = [...this.element.parentNode.querySelectorAll(":scope > .floating:not([hidden])")];
    const { opened, neighbors } = this.app;
    const ends = opened < 0 ? [] : [opened, ...neighbors.map(({ doc }) => doc)];
    return [
      ...controls.map((it) => [it.offsetLeft, it.offsetTop, it.offsetWidth, it.offsetHeight]),
      ...ends.map((doc) => [...this.camera.place(doc).map((it) => it - 6), 12, 12]),
    ];
  }

  drawMarks(ratio) {
    const { app, camera, marks } = this;
    marks.hidden = app.opened < 0 && this.hovered < 0 && !this.lasso;
    if (marks.hidden) return;
    const [width, height] = [camera.width, camera.height].map((it) => Math.ceil(it * ratio));
    if (marks.width !== width || marks.height !== height) Object.assign(marks, { width, height });
    const pen = marks.getContext("2d");
    pen.reset();
    pen.scale(ratio, ratio);
    pen.strokeStyle = cssColor(app.theme.ink);
    const radius = Math.max(3.5, this.painter.radiusFor(this.docs.count));
    function trace(corners) {
      pen.beginPath();
      for (const corner of corners) pen.lineTo(...corner);
    }
    function ring(doc, size, lineWidth) {
      Object.assign(pen, { lineWidth, globalAlpha: 1, fillStyle: cssColor(app.colorOf(doc)) });
      pen.beginPath();
      pen.arc(...camera.place(doc), size, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }

    if (app.neighbors.length) {
      Object.assign(pen, { globalAlpha: 0.35, fillStyle: cssColor(app.theme.paper) });
      pen.fillRect(0, 0, camera.width, camera.height); // a veil, above which the lines stand out
    }
    for (const { doc } of app.neighbors) {
      [pen.lineWidth, pen.globalAlpha] = doc === this.hovered ? [2, 1] : [1, 0.55];
      trace([camera.place(app.opened), camera.place(doc)]);
      pen.stroke();
    }
    for (const { doc } of app.neighbors) ring(doc, radius, 1.2);
    if (app.opened >= 0) ring(app.opened, radius + 3.5, 2.5);
    if (this.hovered >= 0) ring(this.hovered, radius + 2, 2);
    if (this.lasso) {
      trace(this.lasso.map((corner) => camera.toScreen(...corner)));
      pen.closePath();
      Object.assign(pen, { lineWidth: 1.5, globalAlpha: 0.08, fillStyle: pen.strokeStyle });
      pen.fill("evenodd");
      pen.globalAlpha = 1;
      pen.setLineDash([5, 4]);
      pen.stroke();
    }
  }

  // Returns the lit document that is nearest to a pixel and within `reach` pixels, or -1.
  nearest(left, top, reach) {
    const [atX, atY] = this.camera.toMap(left, top);
    const [{ x, y }, { isLit, neighbors }] = [this.docs, this.app];
    let [best, least] = [-1, (reach / this.camera.scale) ** 2];
    function consider(doc) {
      const gap = (x[doc] - atX) ** 2 + (y[doc] - atY) ** 2;
      if (gap < least) [best, least] = [doc, gap];
    }
    for (const { doc } of neighbors) consider(doc);
    for (let doc = 0; doc < x.length; doc++) if (isLit[doc]) consider(doc);
    return best;
  }

  // Rings a document, or none for -1, and perhaps shows its start in a tooltip.
  hover(doc, withTooltip = false) {
    const { app, camera, tooltip } = this;
    tooltip.hidden = doc < 0 || !withTooltip;
    if (doc !== this.hovered) this.requestFrame();
    this.hovered = doc;
    if (tooltip.hidden) return;
    fill(tooltip, caption(app, doc), snippet(this.docs.texts.at(doc), searchedWords(app.words), 280));
    const [left, top] = camera.place(doc);
    const beside = (at, size, room) => clamp(at + 14 + size > room ? at - 14 - size : at + 14, 4, room - size - 4);
    const [x, y] = [beside(left, tooltip.offsetWidth, camera.width), beside(top, tooltip.offsetHeight, camera.height)];
    tooltip.style.transform = `translate(${Math.round(x)}px, ${Math.round(y)}px)`;
  }
}

