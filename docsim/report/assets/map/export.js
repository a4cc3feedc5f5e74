// Saves the selected documents as files.

// These two are those of `FormulaGuard` in io/formats/conversion.py.
const FORMULA = /^([\t\r]|[\s\x1c-\x1f\x85]*[-=+@＝＋－＠])/;
const SIGNED_NUMBER = /^[-+]\d+(\.\d+)?([eE][-+]?\d+)?$/;

function csvCell(text) {
  const safe = FORMULA.test(text) && !SIGNED_NUMBER.test(text) ? `'${text}` : text;
  return /^[\w.+-]+$/.test(safe) ? safe : `"${safe.replaceAll('"', '""')}"`;
}

// `columns` has pairs of a name and a function that gives a document's cell.
function saveCsv(name, columns, members) {
  const line = (cells) => `${cells.map(csvCell).join(",")}\n`;
  const lines = members.map((doc) => line(columns.map(([, cell]) => String(cell(doc)))));
  const text = line(columns.map(([heading]) => heading)) + lines.join("");
  // Without a byte order mark, Excel would garble whatever is beyond ASCII.
  const file = new Blob([/[^\0-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" });
  const link = tag("a", { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function saveIds(docs, members) {
  saveCsv("selection-ids.csv", [["id", (doc) => docs.ids.at(doc)]], members);
}

// If any cell was cut to fit the map, a last column, `shortened`, names those of each row.
function saveRows(docs, members) {
  const taken = new Set(docs.columns.map(({ name }) => name));
  const own = (name) => (taken.has(name) ? own(`docsim_${name}`) : name);
  const { topic, names } = docs.levels[1];
  const given = [
    [own("text"), docs.texts, (doc) => doc],
    ...docs.columns.map(({ name, values, codes }) => [name, values, (doc) => codes[doc]]),
  ];
  const cutIn = (doc) => given.filter(([, strings, place]) => strings.isCut(place(doc))).map(([name]) => name);
  const columns = [
    [own("id"), (doc) => docs.ids.at(doc)],
    ...given.map(([name, strings, place]) => [name, (doc) => strings.at(place(doc))]),
    [own("topic"), (doc) => topic[doc]],
    [own("name"), (doc) => names[topic[doc]] ?? ""],
    [own("typicality"), (doc) => (topic[doc] < 0 ? "" : docs.typicality[doc] / 1000)],
  ];
  const isCut = members.some((doc) => cutIn(doc).length);
  if (isCut) columns.push([own("shortened"), (doc) => cutIn(doc).join(", ")]);
  saveCsv(isCut ? "selection-shortened.csv" : "selection.csv", columns, members);
}

