// The panel that chooses the field of the colours, explains them, and filters by that field.

const LISTED_VALUES = 500;
const FEW_VALUES = 12;
const BARS = 32;

class Legend {
  constructor(app) {
    this.app = app;
    const options = app.fields.map(({ name }, i) => tag("option", { value: i }, excerpt(name, 60) || "(no name)"));
    const columns = options.length > 3 && tag("optgroup", { label: "Columns" }, options.slice(3));
    const onchange = () => app.colorBy(app.fields[this.chooser.value]);
    this.chooser = tag("select", { onchange, "aria-label": "Colour and filter by" }, options.slice(0, 3), columns);
    this.body = tag("div.scroller");
    const heading = tag("label.chooser", {}, tag("span", {}, "Colour and filter by"), this.chooser);
    this.element = tag("section.legend", { "aria-label": "Colours and filters" }, heading, this.body);
  }

  // Builds the controls of the app's field. `update` then keeps their counts and ticks current.
  build() {
    const { field } = this.app;
    const absent = [...field.isMissing.keys()].filter((code) => field.isMissing[code] && field.counts[code]);
    const isMany = field.order.length > FEW_VALUES;
    Object.assign(this, { absent, inputs: new Map(), bars: [], values: tag("div") });
    this.chooser.value = this.app.fields.indexOf(field);
    const find = { type: "search", placeholder: "Find…", "aria-label": `${field.name} contains`, dir: "auto" };
    fill(
      this.body,
      field.numbers ? this.range() : isMany && this.input("part", find),
      absent.length && tag("label.tick", {}, this.input("needsValue", { type: "checkbox" }), field.present),
      this.values,
    );
    this.body.scrollTop = 0;
    this.listedFor = null;
  }

  // Builds an input that edits one key of the field's filter.
  input(key, attributes) {
    const property = attributes.type === "checkbox" ? "checked" : "value";
    const input = tag("input", attributes);
    input.addEventListener("input", () => {
      this.app.field.filter[key] = input[property];
      this.app.refilter();
    });
    this.inputs.set(key, [input, property]);
    return input;
  }

  range() {
    const { field, theme } = this.app;
    const day = (time) => new Date(time).toISOString().slice(0, 10);
    const spell = field.isDate ? day : (it) => String(Number.isInteger(it) ? it : Number(it.toPrecision(4)));
    const bound = (key, label, value) => {
      const attributes = { type: field.isDate ? "date" : "number", step: "any", placeholder: spell(value) };
      return tag("label", {}, label, this.input(key, attributes));
    };
    const ramp = tag("div.ramp");
    ramp.style.background = `linear-gradient(to right, ${theme.ramp.map(cssColor)})`;
    for (let bar = 0; bar < BARS; bar++) {
      this.bars.push(tag("span"));
      this.bars[bar].style.background = cssColor(onRamp(theme, (bar + 0.5) / BARS));
    }
    const ends = [
      (field.from > field.least ? "≤ " : "") + spell(field.from),
      (field.to < field.most ? "≥ " : "") + spell(field.to),
    ];
    return [
      tag("div.histogram", {}, this.bars),
      ramp,
      tag("div.ends", {}, ends.map((end) => tag("span", {}, end))),
      tag("div.bounds", {}, bound("low", "From", field.least), bound("high", "To", field.most)),
    ];
  }

  listValues() {
    const { app } = this;
    const { field } = app;
    const words = wordsOf(field.filter.part);
    let codes = words.length ? field.order.filter((code) => field.holdsPart(code, words)) : field.order;
    if (field.numbers && codes.length > FEW_VALUES) codes = [];
    this.rows = [...codes.slice(0, LISTED_VALUES), ...this.absent].map((code) => {
      const text = excerpt(field.textOf(code), 120);
      const onchange = () => {
        if (!field.filter.chosen.delete(code)) field.filter.chosen.add(code);
        app.refilter();
      };
      const [box, count] = [tag("input", { type: "checkbox", "aria-label": text, onchange }), tag("span.count")];
      const name = tag("button", { title: text, onclick: () => app.focusOn(field, code) }, isolated(text), count);
      const element = tag("li", {}, box, name);
      element.style.setProperty("--color", cssColor(app.colors[code]));
      return { code, box, count, element };
    });
    const rest = `These are the ${LISTED_VALUES} commonest of ${figure(codes.length)} values.`;
    const list = withArrowKeys(tag("ul.values", {}, this.rows.map(({ element }) => element)));
    fill(this.values, list, codes.length > LISTED_VALUES && note(rest));
    this.listedFor = field.filter.part;
  }

  // The counts are of the documents that the search and the other fields' filters let through.
  update() {
    const { field } = this.app;
    const [counts, passing] = [field.countAmong(this.app.passing(field)), field.passing()];
    for (const [key, [input, property]] of this.inputs) {
      if (input[property] !== field.filter[key]) input[property] = field.filter[key];
    }
    if (this.listedFor !== field.filter.part) this.listValues();
    const largest = Math.max(1, ...this.rows.map(({ code }) => (field.isMissing[code] ? 0 : counts[code])));
    for (const { code, box, count, element } of this.rows) {
      box.checked = field.filter.chosen.has(code);
      count.textContent = figure(counts[code]);
      element.classList.toggle("off", !passing[code] || !counts[code]);
      element.style.setProperty("--share", Math.min(1, counts[code] / largest));
    }
    if (field.numbers) this.updateBars(counts, passing);
  }

  updateBars(counts, passing) {
    const { field } = this.app;
    const [heights, passes] = [Array(BARS).fill(0), Array(BARS).fill(0)];
    for (const code of field.order) {
      const bar = Math.min(BARS - 1, Math.floor(BARS * field.shareOf(code)));
      heights[bar] += counts[code];
      passes[bar] |= passing[code];
    }
    const tallest = Math.max(1, ...heights);
    this.bars.forEach(({ style }, bar) => {
      style.height = `${heights[bar] && Math.max(3, (100 * heights[bar]) / tallest)}%`;
      style.opacity = passes[bar] ? 1 : 0.25;
    });
  }
}

