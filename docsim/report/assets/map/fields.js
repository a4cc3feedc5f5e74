// Fields: whatever the map can be coloured and filtered by. Each document has the code of a value.

const NUMBER = /^[-+]?((0|[1-9]\d*)([.,]\d*)?|\.\d+)(e[-+]?\d+)?$/i; // 007 is a code, not a number
const THOUSANDS = /^[-+]?[1-9]\d{0,2},\d{3}$/; // a thousand in one country, and one in the next
const DATE = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d:\d\d)?)?$/;
const NO_NUMBER = /^(|na|n\/a|#n\/a|nan|null|none|[-+]?inf)$/i;
const SPREAD_VALUES = 500; // the number of values whose colours are chosen by where they lie

function parseNumber(text) {
  return NUMBER.test(text) && !THOUSANDS.test(text) ? Number(text.replace(",", ".")) : NaN;
}

function parseDate(text) {
  const [, day, time = "00:00", zone = "Z"] = DATE.exec(text) ?? [];
  return day ? Date.parse(`${day}T${time}${zone}`) : NaN;
}

// Returns where some documents lie thickest, and the radius that holds half, judging by a sample.
function centerOf({ x, y }, members) {
  const step = Math.ceil(members.length / 80);
  const sample = members.filter((_, i) => i % step === 0);
  const gap = (a, b) => Math.hypot(x[a] - x[b], y[a] - y[b]);
  let [best, least] = [[], Infinity];
  for (const doc of sample.slice(0, 20)) {
    const half = sample.map((other) => [gap(doc, other), other]).sort((a, b) => a[0] - b[0]);
    half.length = Math.floor(half.length / 2) + 1;
    if (half.at(-1)[0] < least) [best, least] = [half, half.at(-1)[0]];
  }
  const mean = (axis) => best.reduce((sum, [, doc]) => sum + axis[doc], 0) / best.length;
  return { x: mean(x), y: mean(y), radius: least };
}

class Field {
  // `label` gives a code's text, which is empty for a missing value.
  constructor(docs, name, codes, size, label, wording = {}) {
    Object.assign(this, { docs, name, codes, size, label, missing: "No value", present: "Only with a value" }, wording);
    this.clearFilter();
  }

  // Works out, when first needed, the order and the colours of the values, and their numbers if any.
  prepare() {
    if (this.order) return this;
    this.counts = this.countAmong(null);
    this.labels = Array.from({ length: this.size }, (_, code) => this.label(code));
    if (!this.isCategory) this.numbers = this.parsed(parseNumber) ?? this.parsed(parseDate);
    this.isMissing = this.labels.map((label, code) => (this.numbers ? isNaN(this.numbers[code]) : !label));
    const rank = this.numbers ?? this.counts.map((count) => -count);
    this.order = [...this.labels.keys()].filter((code) => this.counts[code] && !this.isMissing[code]);
    this.order.sort((a, b) => rank[a] - rank[b]);
    if (this.numbers) this.findRange();
    else this.chooseColors();
    return this;
  }

  // Returns each value as a number, or null unless all that are given can be parsed.
  parsed(parse) {
    const numbers = new Float64Array(this.size);
    for (const [code, label] of this.labels.entries()) {
      numbers[code] = parse(label.trim());
      if (!isFinite(numbers[code]) && !NO_NUMBER.test(label.trim())) return null;
    }
    if (numbers.every((number, code) => isNaN(number) || !this.counts[code])) return null;
    this.isDate = parse === parseDate;
    return numbers;
  }

  // The ramp leaves out a hundredth at each end, so that a few outliers cannot flatten it.
  findRange() {
    const total = this.order.reduce((sum, code) => sum + this.counts[code], 0);
    const quantile = (share, seen = 0) =>
      this.numbers[this.order.find((code) => (seen += this.counts[code]) >= share * total)];
    [this.least, this.most, this.from, this.to] = [0, 1, 0.01, 0.99].map((share) => quantile(share));
    if (this.from === this.to) [this.from, this.to] = [this.least, this.most];
  }

  chooseColors() {
    const members = new Map(this.order.slice(0, SPREAD_VALUES).map((code) => [code, []]));
    this.codes.forEach((code, doc) => members.get(code)?.push(doc));
    const spread = spreadColors([...members.values()].map((some) => centerOf(this.docs, some)));
    this.places = new Uint8Array(this.size);
    this.order.forEach((code, rank) => (this.places[code] = spread[rank] ?? rank % LIGHT.palette.length));
  }

  shareOf(code) {
    return this.to > this.from ? clamp((this.numbers[code] - this.from) / (this.to - this.from), 0, 1) : 0.5;
  }

  // Returns the colour of each code.
  colors(theme) {
    const ramp = Array.from({ length: 256 }, (_, step) => onRamp(theme, step / 255));
    return Int32Array.from(this.prepare().isMissing, (isMissing, code) => {
      if (isMissing) return theme.missing;
      return this.numbers ? ramp[Math.round(255 * this.shareOf(code))] : theme.palette[this.places[code]];
    });
  }

  countAmong(mask) {
    const counts = new Int32Array(this.size);
    for (let doc = 0; doc < this.codes.length; doc++) counts[this.codes[doc]] += mask ? mask[doc] : 1;
    return counts;
  }

  textOf(code) {
    return this.label(code) || this.missing;
  }

  // `low` and `high` are as they stand in their inputs.
  clearFilter() {
    this.filter = { chosen: new Set(), part: "", low: "", high: "", needsValue: false };
  }

  // Says what the filter lets through. It is empty if there is no filter.
  describeFilter() {
    const { chosen, part, low, high, needsValue } = this.filter;
    const values = chosen.size > 1 ? `${figure(chosen.size)} values` : [...chosen].map((code) => this.textOf(code))[0];
    const conditions = [values, part && `“${part}”`, low && `from ${low}`, high && `to ${high}`];
    return [...conditions, needsValue && this.present.toLowerCase()].filter(Boolean).join(" ");
  }

  holdsPart(code, words) {
    this.foldedLabels ??= this.labels.map(folded);
    return words.every((word) => this.foldedLabels[code].includes(word));
  }

  // Marks the codes that the filter lets through.
  passing() {
    const { chosen, part, low, high, needsValue } = this.prepare().filter;
    const words = wordsOf(part);
    const [least, most] = this.isDate ? [parseDate(low), parseDate(`${high}T23:59:59.999`)] : [+low, +high];
    return Uint8Array.from(
      this.isMissing,
      (isMissing, code) =>
        !(needsValue && isMissing) &&
        (!chosen.size || chosen.has(code)) &&
        (!words.length || this.holdsPart(code, words)) &&
        (!low || this.numbers[code] >= least) &&
        (!high || this.numbers[code] <= most),
    );
  }
}

// Returns the fields: the topic, the typicality, the duplicate cluster, and then the columns.
function fieldsOf(docs) {
  const { topic, names } = docs.levels[1];
  const topicName = (code) => (code ? names[code - 1] || `Topic ${code - 1}` : "");
  const typicality = Int16Array.from(docs.typicality, (it, doc) => (topic[doc] < 0 ? 0 : clamp(it, 0, 1000) + 1));

  const [sizes, codeOf, firsts] = [new Map(), new Map(), [-1]];
  for (const first of docs.cluster) sizes.set(first, (sizes.get(first) ?? 0) + 1);
  const clusters = docs.cluster.map((first, doc) => {
    if (sizes.get(first) > 1 && !codeOf.has(first)) codeOf.set(first, firsts.push(doc) - 1);
    return codeOf.get(first) ?? 0;
  });
  const clusterName = (code) => (code ? excerpt(docs.texts.at(firsts[code]), 80) || "Blank" : "");

  const ofColumn = ({ name, codes, values }) => new Field(docs, name, codes, values.length, (it) => values.at(it));
  const inTopic = { missing: "No topic", present: "Only with a topic" };
  const inCluster = { missing: "No duplicate", present: "Only duplicates", isCategory: true };
  return [
    new Field(docs, "Topic", topic.map((it) => it + 1), names.length + 1, topicName, { ...inTopic, isCategory: true }),
    new Field(docs, "Typicality", typicality, 1002, (code) => (code ? String((code - 1) / 1000) : ""), inTopic),
    new Field(docs, "Duplicate cluster", clusters, firsts.length, clusterName, inCluster),
    ...docs.columns.map(ofColumn),
  ];
}

