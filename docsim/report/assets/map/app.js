// One map: its state, the actions that change it, and the frame around its three panels.
//
// A document is *shown* if the search and every filter let it through. It is *lit* if it is shown
// and, where there is a selection, selected. The rest are dimmed.

const TYPING_MS = 120;

class MapApp {
  // `signal` ends the map. `onSelect` gets the input's positions of each selection that the user makes.
  constructor(root, docs, { signal, isWholePage = false, onSelect = () => {} }) {
    Object.assign(this, { root, docs, signal, isWholePage, onSelect, fields: fieldsOf(docs) });
    Object.assign(this, { words: [], found: null, selected: [], opened: -1, neighbors: [], trail: [] });
    this.field = this.topics = this.fields[0];
    this.stage = new Stage(this);
    this.legend = new Legend(this);
    this.reader = new Reader(this);
    this.live = tag("div.unseen", { role: "status" });
    const notice = docs.notice && tag("p.notice", { tabindex: 0 }, docs.notice);
    const map = tag("div.map", {}, this.stage.element, this.buildOverlays());
    const panels = [this.buildHeader(), map, this.legend.element, this.reader.element, notice];
    fill(root, tag("div.frame", {}, panels), this.live);
    listenToPointers(this);
    listenToKeys(this);
    this.setLassoing(false);
    this.findLit();
    followTheme((theme) => {
      this.theme = theme;
      root.dataset.theme = theme.name;
      this.topicColors = this.topics.colors(theme);
      this.colorBy(this.field);
    }, signal);
  }

  buildHeader() {
    const { docs } = this;
    const prepare = () => !this.signal.aborted && docs.prepareSearch(2000) && setTimeout(prepare);
    this.searchBox = tag("input.search", {
      type: "search",
      dir: "auto",
      placeholder: "Search texts and ids",
      "aria-label": "Search texts and ids",
      onfocus: prepare,
      oninput: () => {
        clearTimeout(this.typing);
        this.typing = setTimeout(() => this.search(), TYPING_MS);
      },
      onkeydown: ({ key, isComposing }) => {
        if (key !== "Enter" || isComposing) return;
        this.search();
        this.stage.camera.frame(this.lit);
        this.stage.element.focus();
      },
    });
    const sizes = `${counted(docs.total, "document")} · ${counted(docs.levels[1].names.length, "topic")}`;
    const title = tag("h1", {}, isolated(excerpt(docs.title, 200)));
    return tag("header", {}, tag("div.title", {}, title, note(sizes)), this.searchBox);
  }

  buildOverlays() {
    const { camera, element } = this.stage;
    this.lassoButton = iconButton("lasso", "Lasso (L)", () => this.setLassoing(!this.isLassoing));
    const tools = [
      this.lassoButton,
      iconButton("plus", "Zoom in (+)", () => camera.zoomBy(1.5)),
      iconButton("minus", "Zoom out (−)", () => camera.zoomBy(1 / 1.5)),
      iconButton("fit", "Show the whole map (0)", () => camera.flyTo(0, 0, 1)),
      iconButton("help", "Help (?)", () => this.toggleHelp()),
    ];
    this.chips = tag("div.floating.chips", { role: "group", "aria-label": "Filters" });
    this.selectionSize = tag("b");
    this.selectionBar = tag("div.floating.selection", { role: "group", "aria-label": "Selection" }, [
      this.selectionSize,
      button("Save CSV", () => saveRows(this.docs, this.selected)),
      button("Save ids", () => saveIds(this.docs, this.selected)),
      iconButton("close", "Clear the selection", () => {
        this.select([]);
        element.focus();
      }),
    ]);
    const closeHelp = iconButton("close", "Close the help", () => this.toggleHelp());
    this.help = tag("div.help", { role: "dialog", "aria-label": "Help", tabindex: -1, hidden: "" }, [
      tag("div.bar", {}, tag("h2", {}, "Using the map"), closeHelp),
      note("Each point is a document, and similar ones lie together. Long distances and the axes mean little."),
      tag("dl", {}, HELP.map(([keys, effect]) => [tag("dt", {}, keys), tag("dd", {}, effect)])),
    ]);
    this.toast = tag("div.toast", { hidden: "" });
    return [tag("div.floating.tools", {}, tools), this.chips, this.selectionBar, this.help, this.toast];
  }

  colorOf(doc) {
    return this.colors[this.field.codes[doc]];
  }

  colorBy(field) {
    this.field = field;
    this.colors = field.colors(this.theme);
    this.legend.build();
    this.show();
  }

  // Marks the documents that the search and the filters let through, ignoring one field's filter.
  passing(ignored = null) {
    const mask = this.found?.slice() ?? new Uint8Array(this.docs.count).fill(1);
    for (const field of this.fields.filter((it) => it !== ignored && it.describeFilter())) {
      const [passes, { codes }] = [field.passing(), field];
      for (let doc = 0; doc < mask.length; doc++) mask[doc] &= passes[codes[doc]];
    }
    return mask;
  }

  findLit() {
    this.isLit = this.isShown = this.passing();
    if (this.selected.length) this.isLit = new Uint8Array(this.docs.count);
    for (const doc of this.selected) this.isLit[doc] = this.isShown[doc];
    this.lit = this.docs.where((doc) => this.isLit[doc]);
    this.stage.labels.restrict(this.isLit);
  }

  // Brings every panel up to date.
  show() {
    this.stage.painter.recolor(this.theme, this.field.codes, this.colors, this.isLit);
    this.stage.repaint();
    this.legend.update();
    this.reader.update();
    this.root.classList.toggle("reading", this.opened >= 0);
    fill(this.chips, this.fields.filter((field) => field.describeFilter()).map((field) => this.chip(field)));
    this.selectionBar.hidden = !this.selected.length;
    this.selectionSize.textContent = `${figure(this.selected.length)} selected`;
  }

  chip(field) {
    const remove = iconButton("close", `Remove the filter on ${excerpt(field.name, 40)}`, () => {
      field.clearFilter();
      this.refilter();
      this.stage.element.focus();
    });
    return tag("span.chip", {}, [field.name, field.describeFilter()].map((it) => isolated(excerpt(it, 50))), remove);
  }

  refilter() {
    Object.assign(this, { opened: -1, neighbors: [], trail: [] });
    this.findLit();
    this.show();
    const selected = this.selected.length ? `${figure(this.selected.length)} selected, ` : "";
    fill(this.live, `${selected}${counted(this.lit.length, "document")} listed`);
  }

  search() {
    clearTimeout(this.typing);
    this.words = wordsOf(this.searchBox.value);
    this.found = this.words.length ? this.docs.search(this.words) : null;
    this.refilter();
  }

  // Shows only one value of a field, and flies there. For the same value again, shows all.
  focusOn(field, code) {
    const isUndone = field.filter.chosen.size === 1 && field.filter.chosen.has(code) && this.opened < 0;
    field.filter.chosen = new Set(isUndone ? [] : [code]);
    this.refilter();
    if (isUndone) this.stage.camera.flyTo(0, 0, 1);
    else this.stage.camera.frame(this.lit);
  }

  select(members) {
    this.selected = members;
    this.refilter();
    this.onSelect(members.map((doc) => this.docs.rows[doc]));
  }

  selectShown(test, isAdded = false) {
    const kept = new Set(isAdded ? this.selected : []);
    this.select(this.docs.where((doc) => kept.has(doc) || (this.isShown[doc] && test(doc))));
  }

  selectInView() {
    this.selectShown((doc) => this.stage.camera.sees(doc));
  }

  // Takes a selection from outside, as positions in the input.
  showSelection(positions) {
    const rows = new Set(positions);
    const members = this.docs.where((doc) => rows.has(this.docs.rows[doc]));
    if (members.join() === this.selected.join()) return;
    this.selected = members;
    this.refilter();
  }

  // Opens a document in the reading panel, or closes it for -1.
  open(doc, trail = [...this.trail, this.opened]) {
    const { docs, stage } = this;
    if (doc === this.opened) return;
    Object.assign(this, { opened: doc, trail: doc < 0 ? [] : trail, neighbors: doc < 0 ? [] : docs.neighborsOf(doc) });
    this.root.classList.toggle("reading", doc >= 0);
    this.reader.update();
    stage.hover(-1);
    stage.repaint();
    if (doc < 0) return;
    if (!stage.camera.sees(doc)) stage.camera.flyTo(docs.x[doc], docs.y[doc]);
    fill(this.live, `${excerpt(docs.ids.at(doc), 40)}: ${excerpt(docs.texts.at(doc), 200)}`);
  }

  goBack() {
    this.open(this.trail.at(-1) ?? -1, this.trail.slice(0, -1));
  }

  // Opens the next lit document for 1, or the previous for -1.
  step(direction) {
    const { lit, opened } = this;
    const next = direction > 0 ? (lit.find((doc) => doc > opened) ?? lit[0]) : lit.findLast((doc) => doc < opened);
    this.open(next ?? lit.at(-1) ?? -1);
  }

  setLassoing(isOn) {
    this.isLassoing = isOn;
    this.lassoButton.setAttribute("aria-pressed", isOn);
    this.stage.element.classList.toggle("lassoing", isOn);
    if (isOn) this.hint("Draw around the documents to select");
  }

  toggleHelp() {
    this.help.hidden = !this.help.hidden;
    (this.help.hidden ? this.stage.element : this.help).focus();
  }

  dismiss() {
    if (!this.help.hidden) this.toggleHelp();
    else if (this.isLassoing) this.setLassoing(false);
    else if (this.opened >= 0) this.open(-1);
    else if (this.selected.length) {
      if (this.selectionBar.contains(document.activeElement)) this.stage.element.focus();
      this.select([]);
    }
  }

  hint(text) {
    fill(this.toast, text).hidden = false;
    clearTimeout(this.hinting);
    this.hinting = setTimeout(() => (this.toast.hidden = true), 1800);
  }
}

// Unpacks the bytes that `read` returns, and shows their map in `root`. Returns null if it cannot.
async function startMap(root, read, options) {
  fill(root, tag("p.waiting", {}, "Opening the map…"));
  try {
    const docs = await Documents.unpack(await read());
    return options.signal.aborted ? null : new MapApp(root, docs, options);
  } catch (error) {
    fill(root, tag("p.waiting", {}, `The map cannot be shown: it is damaged, or this browser is too old. (${error})`));
    return null;
  }
}

