
// Takes answers, keeps them in the browser, and saves them as a decisions file.
function startDecisions(bar) {
  const storageKey = `docsim-decisions-${bar.dataset.identity}`;
  const buttons = all(".answer button");
  // By each cluster's kept row: its other rows, each with the start of its CSV line.
  const members = JSON.parse(bar.dataset.members);
  // Both map a pair, or "keep ROW", to the start of its CSV line and its answer: true, false,
  // "keep", or null if it was taken back.
  const given = JSON.parse(bar.dataset.given);
  let own = {};
  let isStored = true;

  function load() {
    if (!isStored) return;
    try {
      own = JSON.parse(localStorage.getItem(storageKey)) ?? {};
    } catch {
      isStored = false;
    }
  }

  function store() {
    try {
      localStorage.setItem(storageKey, JSON.stringify(own));
      isStored = true;
    } catch {
      isStored = false;
    }
  }

  const answers = () => Object.entries({ ...given, ...own }).filter(([, it]) => it[1] !== null);
  const answerTo = (pair) => (own[pair] ?? given[pair])?.[1] ?? null;

  const pairs = (answer) => answers().filter(([, it]) => it[1] === answer);

  // Returns a function that gives one row for all that a chain of Same answers joins.
  function joined() {
    const parents = new Map();
    function root(row) {
      while (parents.has(row)) row = parents.get(row);
      return row;
    }
    for (const [pair] of pairs(true)) {
      const [a, b] = pair.split(" ").map(root);
      if (a !== b) parents.set(a, b);
    }
    return root;
  }

  // The rows that a split keeps: all but those that the reader has called the same as the kept row.
  function toSplit(head, root) {
    const rows = Object.entries(members[head]);
    return rows.filter(([row]) => root(row) !== root(bar.dataset.first + head));
  }

  function show() {
    const root = joined();
    const isSplit = {};
    for (const head of Object.keys(members)) {
      const rows = toSplit(head, root);
      isSplit[head] = rows.length > 0 && rows.every(([row]) => answerTo(`keep ${row}`));
    }
    for (const button of buttons) {
      const { key, split } = button.dataset;
      const isPressed = key ? answerTo(key) === JSON.parse(button.value) : isSplit[split];
      button.setAttribute("aria-pressed", isPressed);
    }
    const [same, different, kept] = [true, false, "keep"].map((it) => pairs(it).length);
    const counts = `${figure(same)} same, ${figure(different)} different`;
    const lines = [answers().length ? `${counts}${kept ? `, ${figure(kept)} to keep` : ""}.` : "No answers yet."];
    // A run would refuse these.
    const contradicted = pairs(false).filter(([pair]) => new Set(pair.split(" ").map(root)).size === 1);
    for (const [, [cells]] of contradicted.slice(0, 1)) {
      lines.push(`The pair ${cells} is marked different, but Same answers join it. Take one back.`);
    }
    if (!isStored) lines.push("This browser offers no storage, so save before you reload or leave.");
    byId("answered").textContent = lines.join(" ");
    byId("save").disabled = !answers().length && !Object.keys(given).length;
  }

  function press(button) {
    const { key, cells, split } = button.dataset;
    const isTakenBack = button.getAttribute("aria-pressed") === "true";
    if (split) {
      for (const [row, start] of toSplit(split, joined())) {
        own[`keep ${row}`] = [start, isTakenBack ? null : "keep"];
      }
      return;
    }
    const answer = isTakenBack ? null : JSON.parse(button.value);
    own[key] = [JSON.parse(cells), answer];
    // Same and Keep contradict each other, so the later one holds.
    const { pair, row } = button.parentElement.dataset;
    if (answer === true && answerTo(`keep ${row}`)) own[`keep ${row}`] = ["", null];
    if (answer === "keep" && answerTo(pair) === true) own[pair] = ["", null];
  }

  for (const button of buttons) {
    button.addEventListener("click", () => {
      load(); // another tab may have added answers
      press(button);
      store();
      byId("next").hidden = true; // the saved file is out of date
      show();
    });
  }
  byId("copy").addEventListener("click", async () => {
    getSelection().selectAllChildren(byId("command"));
    try {
      await navigator.clipboard.writeText(byId("command").textContent);
      byId("copy").textContent = "Copied";
    } catch {
      byId("copy").textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    }
  });
  byId("save").addEventListener("click", () => {
    load();
    const lines = [bar.dataset.header, ...answers().map(([, cells]) => cells.join(","))];
    const text = `${lines.join("\n")}\n`;
    // Without a byte order mark, Excel would garble ids beyond ASCII.
    const file = new Blob([/[^\0-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" });
    const link = document.createElement("a");
    link.href = URL.createObjectURL(file);
    link.download = bar.dataset.file;
    link.click();
    byId("copy").textContent = "Copy";
    byId("next").hidden = false;
  });
  addEventListener("storage", () => {
    load();
    show();
  });
  load();
  bar.hidden = false;
  show();
}

if (byId("decisions")) startDecisions(byId("decisions"));
