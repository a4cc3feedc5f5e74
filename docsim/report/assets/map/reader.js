// The reading panel: a list of the lit documents, or one document with its columns and neighbours.

const LISTED_AT_ONCE = 30;
const EXAMPLES = 4;
const READ_AT_ONCE = 20_000; // characters
const UNSPACED = "\\p{sc=Han}\\p{sc=Hiragana}\\p{sc=Katakana}\\p{sc=Thai}\\p{sc=Lao}\\p{sc=Khmer}\\p{sc=Myanmar}";
// As in docsim's tokeniser, each character of a script without spaces is a token, and so is a symbol.
const TOKEN = new RegExp(`[${UNSPACED}\\p{S}]\\p{M}*|(?:(?![${UNSPACED}])[\\p{L}\\p{N}\\p{M}])+`, "gu");

const tokensOf = (text) => text.match(TOKEN)?.map(folded) ?? [];

// Each returns a test of whether to mark a folded token, or null to mark none.
function sharedWords(terms) {
  const tokens = new Set(terms.flatMap(tokensOf));
  const bare = (token) => token.normalize("NFD").replace(/\p{M}/gu, ""); // the rules `loose` drop accents
  return tokens.size ? (token) => tokens.has(token) || tokens.has(bare(token)) : null;
}

function searchedWords(words) {
  const parts = words.flatMap(tokensOf);
  return parts.length ? (token) => parts.some((part) => token.includes(part)) : null;
}

function marked(text, isMarked) {
  const pieces = [];
  let end = 0;
  for (const { 0: token, index } of isMarked ? text.matchAll(TOKEN) : []) {
    if (!isMarked(folded(token))) continue;
    pieces.push(text.slice(end, index), tag("mark", {}, token));
    end = index + token.length;
  }
  return [...pieces, text.slice(end)];
}

// Builds an excerpt of a text, which starts late enough to show the first marked word.
function snippet(text, isMarked, width = 170) {
  if (!text.trim()) return tag("span.snippet.note", {}, "Blank");
  let [start, starts] = [0, []];
  for (const { 0: token, index } of isMarked ? text.slice(0, READ_AT_ONCE).matchAll(TOKEN) : []) {
    starts = [...starts.slice(-4), index];
    if (!isMarked(folded(token))) continue;
    if (index > 0.6 * width) start = starts[0];
    break;
  }
  return tag("span.snippet", { dir: "auto" }, start && "…", marked(excerpt(text.slice(start), width), isMarked));
}

// Builds the line that names a document: its colour, its id and its value in the chosen field.
function caption(app, doc) {
  const value = app.field.textOf(app.field.codes[doc]);
  const names = [excerpt(app.docs.ids.at(doc), 40), excerpt(value, 60)].map(isolated);
  return tag("span.caption", {}, swatch(app.colorOf(doc)), names);
}

class Reader {
  constructor(app) {
    Object.assign(this, { app, docs: app.docs, bar: tag("div.bar"), body: tag("div.scroller") });
    this.element = tag("section.reader", { "aria-label": "Documents", tabindex: -1 }, this.bar, this.body);
  }

  update() {
    const { app, element } = this;
    const focused = element.contains(document.activeElement) && document.activeElement;
    if (app.opened < 0) this.showList();
    else this.showDocument(app.opened);
    this.body.scrollTop = 0;
    // The focus stays on a button of the bar that is there again, and else within the panel.
    const again = [...this.bar.querySelectorAll("[title]")].find(({ title }) => title === focused.title);
    if (focused) (again ?? element).focus({ preventScroll: true });
  }

  entry(doc, children, onAttention = () => {}) {
    const attend = (isOn) => () => {
      this.app.stage.hover(isOn ? doc : -1);
      onAttention(isOn);
    };
    const [come, go] = [attend(true), attend(false)];
    const listeners = { onpointerenter: come, onfocus: come, onpointerleave: go, onblur: go };
    return tag("li", {}, tag("button.entry", { onclick: () => this.app.open(doc), ...listeners }, children));
  }

  listOf(members) {
    const isMarked = searchedWords(this.app.words);
    const entry = (doc) => this.entry(doc, [caption(this.app, doc), snippet(this.docs.texts.at(doc), isMarked)]);
    return withArrowKeys(tag("ul.entries", {}, members.map(entry)));
  }

  // Builds the next part of the list of lit documents, with a button for the part after it.
  listFrom(start) {
    const [{ lit }, end] = [this.app, start + LISTED_AT_ONCE];
    const more = button("Show more", () => {
      const parts = this.listFrom(end);
      more.replaceWith(...parts);
      parts[0].querySelector("button").focus();
    });
    return [this.listOf(lit.slice(start, end)), ...(end < lit.length ? [more] : [])];
  }

  showList() {
    const { app, docs } = this;
    const { chosen } = app.topics.filter;
    const [topic] = chosen.size === 1 ? chosen : [];
    const selectors = [
      button("Select all", () => app.selectShown(() => true), { title: "Select all that is shown (A)" }),
      button("In view", () => app.selectInView(), { title: "Select what is in view (V)" }),
    ];
    fill(this.bar, tag("h2", {}, `${figure(app.lit.length)} listed`), selectors);
    const ranked = topic ? [...app.lit].sort((a, b) => docs.typicality[b] - docs.typicality[a]) : [];
    const some = Math.min(EXAMPLES, ranked.length >> 1);
    fill(
      this.body,
      topic && tag("p.topic", {}, swatch(app.topicColors[topic]), isolated(app.topics.textOf(topic))),
      some && [tag("h3", {}, "Most typical"), this.listOf(ranked.slice(0, some))],
      some && [tag("h3", {}, "Least typical"), this.listOf(ranked.slice(-some).reverse()), tag("h3", {}, "All")],
      app.lit.length ? this.listFrom(0) : note("No document is left. Remove a filter, or search for less."),
    );
  }

  showDocument(doc) {
    const { app, docs } = this;
    fill(
      this.bar,
      tag("h2", {}, isolated(excerpt(docs.ids.at(doc), 200))),
      iconButton("previous", "Previous document (P)", () => app.step(-1)),
      iconButton("next", "Next document (N)", () => app.step(1)),
      iconButton("close", "Close the document (Esc)", () => app.open(-1)),
    );
    const [text, passage] = [docs.texts.at(doc), tag("div.passage", { dir: "auto", tabindex: 0 })];
    const usual = searchedWords(app.words) ?? sharedWords(app.neighbors.flatMap(({ terms }) => terms.slice(0, 2)));
    let length = READ_AT_ONCE;
    const mark = (isMarked) => fill(passage, text.trim() ? marked(text.slice(0, length), isMarked) : note("Blank"));
    const more = button("Show the rest of the text", () => {
      length = text.length;
      mark(usual).focus();
      more.remove();
    });
    const neighbors = app.neighbors.map(({ doc: other, similarity, terms }) => {
      const isShared = sharedWords(terms);
      const why = terms.length
        ? ["Shares ", terms.map((term) => [tag("bdi.term", {}, excerpt(term, 30)), " "])]
        : "No key word in common: near by meaning";
      const score = tag("b.score", { title: "Cosine similarity" }, similarity.toFixed(2));
      const parts = [score, caption(app, other), snippet(docs.texts.at(other), isShared), tag("span.why", {}, why)];
      return this.entry(other, parts, (isOn) => mark(isOn ? isShared : usual));
    });
    const none = docs.count < docs.total ? "None in this sample." : "None.";
    fill(
      this.body,
      mark(usual),
      text.length > length && more,
      docs.texts.isCut(doc) && note("Shortened to fit the map. The input has the whole text."),
      this.facts(doc),
      tag("h3", {}, "Nearest neighbours"),
      neighbors.length ? withArrowKeys(tag("ol.entries.neighbors", {}, neighbors)) : note(none),
    );
  }

  facts(doc) {
    const { app } = this;
    const [topics, typicality, clusters, ...columns] = app.fields;
    const link = (field, text) =>
      tag("button.link", { onclick: () => app.focusOn(field, field.codes[doc]) }, isolated(text));
    const valueIn = (field) => isolated(excerpt(field.label(field.codes[doc]), 2000) || "–");
    const cluster = clusters.codes[doc];
    const facts = [
      ["Topic", link(topics, topics.textOf(topics.codes[doc]))],
      ["Typicality", valueIn(typicality)],
      ...(cluster ? [["Duplicates", link(clusters, counted(clusters.countAmong(null)[cluster] - 1, "other"))]] : []),
      ...columns.map((field) => [excerpt(field.name, 80), valueIn(field)]),
    ];
    return tag("dl", {}, facts.map(([name, value]) => [tag("dt", {}, isolated(name)), tag("dd", {}, value)]));
  }
}

