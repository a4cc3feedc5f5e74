// The part of the map that is in view. At zoom 1 the whole map fits; `scale` is in pixels a unit.

const [LEAST_ZOOM, MOST_ZOOM] = [0.5, 2000];
const FLIGHT_MS = 380;

// Returns the box around some documents, but for the share `stray` of them on each side.
function boundsOf({ x, y }, members, stray = 0) {
  const skipped = Math.floor(stray * members.length);
  const [[left, right], [top, bottom]] = [x, y].map((axis) => {
    const sorted = Float32Array.from(members, (doc) => axis[doc]).sort();
    return [sorted[skipped] ?? 0, sorted.at(-1 - skipped) ?? 0];
  });
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

class Camera {
  constructor(docs, onMove) {
    this.whole = boundsOf(docs, docs.where(() => true));
    Object.assign(this, { docs, onMove, x: 0, y: 0, zoom: 1, width: 0, height: 0, flight: null });
  }

  resize(width, height) {
    Object.assign(this, { width, height });
    this.fittingScale = Math.min(this.scaleFor(this.whole), Math.max(width, height));
  }

  scaleFor(box) {
    const margin = this.docs.count < 50 ? 0.6 : 0.88;
    return margin * Math.min(this.width / (box.width + 1e-9), this.height / (box.height + 1e-9));
  }

  get scale() {
    return this.zoom * this.fittingScale;
  }

  toScreen(x, y) {
    return [(x - this.x) * this.scale + this.width / 2, (y - this.y) * this.scale + this.height / 2];
  }

  toMap(left, top) {
    return [(left - this.width / 2) / this.scale + this.x, (top - this.height / 2) / this.scale + this.y];
  }

  place(doc) {
    return this.toScreen(this.docs.x[doc], this.docs.y[doc]);
  }

  sees(doc) {
    const [left, top] = this.place(doc);
    return left >= 0 && left <= this.width && top >= 0 && top <= this.height;
  }

  moveTo(x, y, zoom) {
    Object.assign(this, { x: clamp(x, -1.2, 1.2), y: clamp(y, -1.2, 1.2), zoom, flight: null });
    this.onMove();
  }

  pan(right, down) {
    this.moveTo(this.x - right / this.scale, this.y - down / this.scale, this.zoom);
  }

  // Zooms, and keeps what is under a pixel where it is.
  zoomBy(factor, left = this.width / 2, top = this.height / 2) {
    const zoom = clamp(this.zoom * factor, LEAST_ZOOM, MOST_ZOOM);
    const [x, y] = this.toMap(left, top);
    this.moveTo(x + ((this.x - x) * this.zoom) / zoom, y + ((this.y - y) * this.zoom) / zoom, zoom);
  }

  flyTo(x, y, zoom = this.zoom) {
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) return this.moveTo(x, y, zoom);
    this.flight = { start: performance.now(), from: [this.x, this.y, 1 / this.zoom], to: [x, y, 1 / zoom] };
    this.onMove();
  }

  // Flies to some documents, though never so near that their surroundings are lost.
  frame(members) {
    if (!members.length || !this.width) return;
    const box = boundsOf(this.docs, members, 0.03);
    const nearest = Math.max(1, Math.sqrt(this.docs.count) / 8);
    this.flyTo(box.x, box.y, clamp((0.7 * this.scaleFor(box)) / this.fittingScale, 1, nearest));
  }

  // Takes the next step of a flight, if there is one.
  advance() {
    const { flight } = this;
    if (!flight) return;
    const time = Math.min(1, (performance.now() - flight.start) / FLIGHT_MS);
    const [x, y, span] = flight.from.map((from, i) => flight.to[i] + (from - flight.to[i]) * (1 - time) ** 3);
    this.moveTo(x, y, 1 / span);
    if (time < 1) this.flight = flight;
  }
}

