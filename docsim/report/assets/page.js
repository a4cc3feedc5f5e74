// Narrows a page's list of cards. Without this script the page shows them all.
"use strict";

const AT_ONCE = 25;
const MAX_MARKS = 200; // of one word in one text
const byId = (id) => document.getElementById(id);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const plain = (text) => text.normalize("NFKC").toLowerCase().replaceAll("ς", "σ").replace(/\s+/g, " ");
const figure = (count) => count.toLocaleString("en");

// The ranges of an element's text where `plain` has some words, also across marks and folds.
function rangesOf(words, element) {
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
  const sources = []; // of each code unit of `text`
  let text = "";
  while (walker.nextNode()) {
    const node = walker.currentNode;
    for (const { 0: letter, index } of node.data.matchAll(/.[\p{M}\u1160-\u11ff\uff9e\uff9f]*/gsu)) {
      text += plain(letter);
      while (sources.length < text.length) sources.push([node, index, index + letter.length]);
    }
  }
  const ranges = [];
  for (const word of words) {
    for (let at = -1, n = 0; n < MAX_MARKS && (at = text.indexOf(word, at + 1)) >= 0; n++) {
      const [[first, start], [last, , end]] = [sources[at], sources[at + word.length - 1]];
      const range = new Range();
      range.setStart(first, start);
      range.setEnd(last, end);
      ranges.push(range);
    }
  }
  return ranges;
}

// Marks the words in some cards, opens the folds that hide them, and scrolls each text to them.
function reveal(words, cards) {
  for (const fold of all("details[data-revealed]")) {
    fold.open = false;
    delete fold.dataset.revealed;
  }
  const marks = window.Highlight ? new Highlight() : new Set();
  const firsts = [];
  for (const element of cards.flatMap((card) => all(".text, .name", card))) {
    const whole = words.length ? plain(element.textContent) : "";
    const own = words.filter((word) => whole.includes(word));
    const ranges = own.length ? rangesOf(own, element) : [];
    for (const range of ranges) {
      marks.add(range);
      for (const node of [range.startContainer, range.endContainer]) {
        const fold = node.parentElement.closest("details:not([open])");
        if (fold) [fold.open, fold.dataset.revealed] = [true, ""];
      }
    }
    if (ranges.length) firsts.push([element, ranges[0]]);
  }
  CSS.highlights?.set("found", marks);
  for (const [element, range] of firsts) {
    const top = range.getBoundingClientRect().top - element.getBoundingClientRect().top;
    if (top < 0 || top > element.clientHeight - 20) element.scrollTop += top - 60;
  }
}

function start() {
  const [filter, slider, chip, more] = ["filter", "slider", "group", "more"].map(byId);
  const cards = all("#cards > .card");
  const columns = all("rect[data-level]");
  const texts = new Map();
  const unlisted = new Set(byId("unlisted").textContent.split("\n").map(plain));
  const unknown = Number(byId("unlisted").dataset.more);
  const tabs = all("button[data-tab]");
  const firstTab = tabs[0]?.dataset.tab;
  // A page may open on a later tab, if the first has no cards.
  let tab = cards[0]?.dataset.tab ?? firstTab;
  let group = null;
  let opener = null;
  let limit = AT_ONCE;

  function textOf(card) {
    if (!texts.has(card)) {
      texts.set(card, plain(all(".text, .name", card).map((it) => it.textContent).join(" ")));
    }
    return texts.get(card);
  }

  // 2 for a card about the row with this id, 1 for one that names it otherwise, and else 0.
  function rank(card, id) {
    const has = (names) => all(names, card).some((it) => plain(it.textContent) === id);
    return has("header .name, .second .name, .own .name") ? 2 : Number(has(".name"));
  }

  // What the list cannot show about the filter's words.
  function elsewhere(query, found) {
    const others = tabs.filter((it) => it.dataset.tab !== tab).flatMap((it) => {
      const count = found.filter((card) => card.dataset.tab === it.dataset.tab).length;
      return count ? [` ${figure(count)} more under “${it.textContent.replace(/ \(.*/, "")}”.`] : [];
    });
    if (unlisted.has(query)) {
      others.push(" The row with this id is among those not listed, to keep the page small.");
    } else if (!found.some((card) => rank(card, query) === 2) && (unknown || !found.length)) {
      others.push(" No listed row has this id.");
      if (unknown) others.push(` The page lacks the ids of ${figure(unknown)} others.`);
    }
    return others.join("");
  }

  // The histogram counts the whole run, where the list may be a sample.
  function shadeHistogram(least) {
    let above = 0;
    let total = 0;
    for (const column of columns) {
      const isBelow = Number(column.dataset.level) < least;
      column.classList.toggle("below", isBelow);
      total += Number(column.dataset.count);
      above += isBelow ? 0 : Number(column.dataset.count);
    }
    if (above === total) return "";
    return ` In the whole run, ${figure(above)} of ${figure(total)} reach ${byId("least").value}.`;
  }

  function update() {
    const query = plain(filter.value).trim();
    const words = query.split(" ").filter(Boolean);
    const found = cards.filter((card) => words.every((word) => textOf(card).includes(word)));
    const slides = slider && tab === firstTab;
    const least = slides ? Number(slider.value) : -Infinity;
    const listed = cards.filter((card) => card.dataset.tab === tab);
    const passing = found.filter(
      (card) =>
        card.dataset.tab === tab &&
        Number(card.dataset.level) >= least &&
        (group === null || card.dataset.group?.split(" ").includes(group)),
    );
    const ranks = new Map(passing.map((card) => [card, query ? rank(card, query) : 0]));
    passing.sort((a, b) => ranks.get(b) - ranks.get(a));
    const shown = new Set(passing.slice(0, limit));
    for (const card of cards) card.hidden = !shown.has(card);
    const inPlace = all("#cards > .card:not([hidden])");
    if (inPlace.some((card, at) => card !== passing[at])) byId("cards").append(...shown);
    reveal(words, [...shown]);
    more.hidden = passing.length <= limit;
    chip.hidden = group === null;
    for (const button of tabs) button.setAttribute("aria-pressed", button.dataset.tab === tab);
    for (const remark of all(".remark")) remark.hidden = remark.dataset.tab !== tab;
    if (slider) slider.parentElement.hidden = !slides;
    if (slides) {
      byId("least").value = (least / 100).toFixed(2);
      slider.setAttribute("aria-valuetext", byId("least").value);
    }
    const some = passing.length < listed.length ? `Narrowed to ${figure(passing.length)} of ` : "";
    byId("status").textContent = `${some}${figure(listed.length)} listed.${shadeHistogram(least)}`;
    if (query) byId("status").append(elsewhere(query, found));
    return passing;
  }

  function narrow() {
    limit = AT_ONCE;
    update();
    // From far down the list, the new first card would be out of sight.
    if (byId("cards").getBoundingClientRect().top < 0) byId("cards").scrollIntoView();
  }

  filter.addEventListener("input", narrow);
  slider?.addEventListener("input", narrow);
  more.addEventListener("click", () => {
    limit += AT_ONCE;
    const next = update()[limit - AT_ONCE];
    next.tabIndex = -1;
    next.focus();
  });
  for (const button of tabs) {
    button.addEventListener("click", () => {
      [tab, group] = [button.dataset.tab, null];
      narrow();
    });
  }
  for (const button of all("button[data-group]")) {
    button.addEventListener("click", () => {
      [group, opener, chip.textContent] = [button.dataset.group, button, button.title];
      tab = button.dataset.opens ?? firstTab;
      filter.value = "";
      if (slider) slider.value = slider.min;
      narrow();
      chip.focus({ preventScroll: true });
      chip.closest("section").scrollIntoView();
    });
  }
  chip.addEventListener("click", () => {
    group = null;
    tab = opener.closest(".card")?.dataset.tab ?? tab;
    narrow();
    opener.focus({ preventScroll: true });
  });
  byId("controls").hidden = false;
  update();
}

if (byId("cards")) start();
