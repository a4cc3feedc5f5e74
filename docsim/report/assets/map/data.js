// Reads the bytes that packing.py writes. A document is known by its place in these arrays.

const ARRAY_TYPES = {
  uint8: Uint8Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  uint32: Uint32Array,
  float32: Float32Array,
};
const UTF8 = new TextDecoder("utf-8", { ignoreBOM: true });

// Upper case makes one letter of σ and ς, and of ß and ss, where lower case does not.
const folded = (text) => text.normalize("NFKC").replaceAll("İ", "I").toUpperCase();
const wordsOf = (query) => folded(query).split(/[\s"“”]+/).filter(Boolean);

async function inflate(bytes, ArrayType) {
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = ArrayType.BYTES_PER_ELEMENT;
  if (width === 1) return new ArrayType(planes.buffer);
  const values = new Uint8Array(planes.length);
  for (let plane = 0, from = 0; plane < width; plane++) {
    for (let to = plane; to < values.length; to += width) values[to] = planes[from++];
  }
  return new ArrayType(values.buffer);
}

// Strings that stay UTF-8 until they are asked for. One that was cut ends with an ellipsis.
class Strings {
  constructor(bytes, sizes) {
    Object.assign(this, { bytes, sizes, length: sizes.length });
    this.offsets = new Uint32Array(sizes.length + 1);
    for (let i = 0; i < sizes.length; i++) this.offsets[i + 1] = this.offsets[i] + (sizes[i] >>> 1);
  }

  isCut(i) {
    return (this.sizes[i] & 1) === 1;
  }

  at(i) {
    return UTF8.decode(this.bytes.subarray(this.offsets[i], this.offsets[i + 1])) + (this.isCut(i) ? "…" : "");
  }
}

class Documents {
  static async unpack(bytes) {
    let end = 4 + new DataView(bytes.buffer, bytes.byteOffset).getUint32(0, true);
    const header = JSON.parse(UTF8.decode(bytes.subarray(4, end)));
    const parts = new Map();
    for (const [name, type, size] of header.parts) {
      parts.set(name, await inflate(bytes.subarray(end, (end += size)), ARRAY_TYPES[type]));
    }
    return new Documents(header, parts);
  }

  constructor({ title, total, notice, reach, sharedTerms, names, columns }, parts) {
    const strings = (name) => new Strings(parts.get(`${name}.bytes`), parts.get(`${name}.sizes`));
    Object.assign(this, { title, total, notice, reach, sharedTerms });
    for (const name of ["rows", "x", "y", "typicality", "cluster", "neighbors", "similarities", "shared"]) {
      this[name] = parts.get(name);
    }
    for (const name of ["ids", "texts", "words"]) this[name] = strings(name);
    this.count = this.rows.length;
    this.levels = names.map((ofLevel, level) => ({ names: ofLevel, topic: parts.get(`topic${level}`) }));
    this.columns = columns.map((name, i) => ({ name, codes: parts.get(`codes${i}`), values: strings(`values${i}`) }));
    this.searchable = [];
  }

  // Lists the documents that pass a test.
  where(test) {
    const passing = [];
    for (let doc = 0; doc < this.count; doc++) if (test(doc)) passing.push(doc);
    return passing;
  }

  neighborsOf(doc) {
    const found = [];
    for (let at = doc * this.reach; at < (doc + 1) * this.reach; at++) {
      if (this.neighbors[at] < 0) continue;
      const numbers = this.shared.subarray(at * this.sharedTerms, (at + 1) * this.sharedTerms);
      const terms = [...numbers].filter(Boolean).map((number) => this.words.at(number - 1));
      found.push({ doc: this.neighbors[at], similarity: this.similarities[at] / 100, terms });
    }
    return found;
  }

  // Folds up to `count` more documents for search. Returns whether any remain.
  prepareSearch(count) {
    const end = Math.min(this.count, this.searchable.length + count);
    for (let doc = this.searchable.length; doc < end; doc++) {
      this.searchable.push(folded(`${this.ids.at(doc)}\n${this.texts.at(doc)}`));
    }
    return end < this.count;
  }

  // Marks the documents whose id and text hold all the folded words.
  search(words) {
    this.prepareSearch(this.count);
    const found = new Uint8Array(this.count);
    this.searchable.forEach((text, doc) => (found[doc] = words.every((word) => text.includes(word))));
    return found;
  }
}

