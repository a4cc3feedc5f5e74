// Building elements. Strings become text nodes and attribute values, so users' text stays text.

const HIDDEN = /[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\u202d\u202e]/g;
const ICONS = {
  close: "M4 4l8 8M12 4l-8 8",
  fit: "M2 6V2h4M10 2h4v4M14 10v4h-4M6 14H2v-4",
  help: "M5.5 5.5a2.5 2.5 0 1 1 3.8 2.1C8.5 8.2 8 8.6 8 9.8M8 12.6v.1",
  lasso: "M7 2.1l2 0M11.5 2.9l1.4 1.1M14 6.2l-.1.9M4.5 2.9L3.1 4M2 6.3l.3 1.6M3.8 10l1.5.8M8 7.5l6 2.5-2.6.9-.9 2.6z",
  minus: "M3 8h10",
  next: "M6 3l5 5-5 5",
  plus: "M3 8h10M8 3v10",
  previous: "M10 3L5 8l5 5",
};

const figure = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

// Spells out the characters that are invisible or could disguise a text, as markup.py does.
function visible(text) {
  return text.replace(HIDDEN, (character) => {
    const code = character.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, "0")}`;
  });
}

// Returns a text on one line, cut to `width` characters.
function excerpt(text, width) {
  const line = [...text.slice(0, 4 * width).replace(/\s+/g, " ").trim()];
  const isWhole = line.length <= width && text.length <= 4 * width;
  return isWhole ? line.join("") : `${line.slice(0, width - 1).join("")}…`;
}

// Replaces the children of an element with nodes, texts and arrays of them. False ones are skipped.
function fill(parent, ...children) {
  const nodes = children.flat(Infinity).filter(Boolean);
  parent.replaceChildren();
  for (const node of nodes) parent.append(typeof node === "string" ? visible(node) : node);
  return parent;
}

// Builds an element from "name.class.class". An attribute such as `onclick` adds a listener.
function tag(selector, attributes = {}, ...children) {
  const [name, ...classes] = selector.split(".");
  const element = document.createElement(name);
  if (classes.length) element.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else element.setAttribute(key, visible(String(value)));
  }
  return fill(element, children);
}

const isolated = (text) => tag("bdi", {}, text);
const note = (...children) => tag("p.note", {}, children);
const button = (label, onclick, attributes) => tag("button.action", { onclick, ...attributes }, label);

function iconButton(name, label, onclick) {
  const [icon, path] = ["svg", "path"].map((it) => document.createElementNS("http://www.w3.org/2000/svg", it));
  icon.setAttribute("viewBox", "0 0 16 16");
  path.setAttribute("d", ICONS[name]);
  icon.append(path);
  return tag("button.icon", { onclick, title: label, "aria-label": label }, icon);
}

function swatch(color) {
  const dot = tag("span.swatch");
  dot.style.background = cssColor(color);
  return dot;
}

// Makes the rows of a list one stop for Tab, and lets the arrow keys move between them.
function withArrowKeys(list) {
  const controls = (parent) => [...parent.querySelectorAll("button, input")];
  function enter(row) {
    for (const control of controls(list)) control.tabIndex = row.contains(control) ? 0 : -1;
  }
  list.addEventListener("focusin", ({ target }) => enter(target.closest("li")));
  list.addEventListener("keydown", (event) => {
    const row = event.target.closest("li");
    const next = {
      ArrowDown: row.nextElementSibling,
      ArrowUp: row.previousElementSibling,
      Home: list.firstElementChild,
      End: list.lastElementChild,
    }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    if (next) controls(next)[controls(row).indexOf(event.target)].focus();
  });
  if (list.firstElementChild) enter(list.firstElementChild);
  return list;
}

