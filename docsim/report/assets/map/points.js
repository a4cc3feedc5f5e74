// Paints the points straight into the pixels of a canvas, which is fast enough without WebGL.

const PADDING = 40; // pixels around the image, so that no dot needs clipping
const PHASES = 4; // a dot is placed to a quarter of a pixel
const GLOW_CELLS = 192;
const GLOW_EXTENT = 1.25; // in the map's units, from its centre

// Returns a smooth dot for each phase, as pairs of a pixel's offset and its opacity out of 256.
function makeDots(radius, opacity, stride) {
  const reach = Math.ceil(radius + 1);
  return Array.from({ length: PHASES * PHASES }, (_, phase) => {
    const [x, y] = [phase % PHASES, Math.floor(phase / PHASES)].map((it) => (it + 0.5) / PHASES - 0.5);
    const dot = [];
    for (let row = -reach; row <= reach; row++) {
      for (let column = -reach; column <= reach; column++) {
        const cover = clamp(radius + 0.5 - Math.hypot(column - x, row - y), 0, 1);
        if (cover > 0.1) dot.push(row * stride + column, Math.round(256 * opacity * cover));
      }
    }
    return Int32Array.from(dot);
  });
}

// Blends a dot into `pixels` for each point of a layer that is in view.
function stamp(pixels, stride, { x, y, colors }, dots, scale, left, top) {
  const [edge, right, bottom] = [PADDING / 2, stride - PADDING / 2, pixels.length / stride - PADDING / 2];
  for (let i = 0; i < x.length; i++) {
    const column = x[i] * scale + left;
    const row = y[i] * scale + top;
    if (column < edge || column >= right || row < edge || row >= bottom) continue;
    const dot = dots[((row * PHASES) & (PHASES - 1)) * PHASES + ((column * PHASES) & (PHASES - 1))];
    const center = (row | 0) * stride + (column | 0);
    const redBlue = colors[i] & 0xff00ff;
    const green = colors[i] & 0xff00;
    for (let k = 0; k < dot.length; k += 2) {
      const at = center + dot[k];
      const alpha = dot[k + 1];
      const old = pixels[at];
      const outer = (Math.imul(redBlue, alpha) + Math.imul(old & 0xff00ff, 256 - alpha)) & 0xff00ff00;
      const inner = (Math.imul(green, alpha) + Math.imul(old & 0xff00, 256 - alpha)) & 0xff0000;
      pixels[at] = ((outer | inner) >>> 8) | 0xff000000;
    }
  }
}

// Returns a small, blurred picture of a layer, which tints the ground where its points lie thick.
function makeGlow({ x, y, colors }) {
  const cell = (it) => Math.floor(((it / GLOW_EXTENT + 1) / 2) * GLOW_CELLS);
  let sums = new Float32Array(4 * GLOW_CELLS ** 2); // of red, green, blue and points
  for (let i = 0; i < x.length; i++) {
    const at = 4 * (cell(y[i]) * GLOW_CELLS + cell(x[i]));
    for (let channel = 0; channel < 3; channel++) sums[at + channel] += (colors[i] >> (8 * channel)) & 255;
    sums[at + 3]++;
  }
  for (let pass = 0; pass < 6; pass++) {
    const [step, blurred] = [pass % 2 ? 4 : 4 * GLOW_CELLS, new Float32Array(sums.length)];
    for (let at = 2 * step; at < sums.length - 2 * step; at++) {
      blurred[at] = (sums[at - 2 * step] + sums[at - step] + sums[at] + sums[at + step] + sums[at + 2 * step]) / 5;
    }
    sums = blurred;
  }
  const image = new ImageData(GLOW_CELLS, GLOW_CELLS);
  const thick = Math.max(0.06, x.length / 6000);
  for (let at = 0; at < sums.length; at += 4) {
    for (let channel = 0; channel < 3; channel++) image.data[at + channel] = sums[at + channel] / sums[at + 3];
    image.data[at + 3] = (255 * sums[at + 3]) / (sums[at + 3] + thick);
  }
  const canvas = tag("canvas", { width: GLOW_CELLS, height: GLOW_CELLS });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

class PointPainter {
  constructor(docs, camera) {
    Object.assign(this, { docs, camera, canvas: tag("canvas.points") });
    this.context = this.canvas.getContext("2d", { alpha: false });
    // Shuffled, so that the last rows of a sorted input do not cover the others.
    this.order = new Uint32Array(docs.count);
    for (let doc = 0, seed = 1; doc < docs.count; doc++) {
      const other = (seed = (seed * 48271) % 2147483647) % (doc + 1);
      this.order[doc] = this.order[other];
      this.order[other] = doc;
    }
  }

  // Sorts the points into layers: the dimmed ones, those without a value, and the rest on top.
  recolor(theme, codes, colors, isLit) {
    const layer = (test, colorOf) => {
      const members = this.order.filter(test);
      const [x, y] = [new Float32Array(members.length), new Float32Array(members.length)];
      members.forEach((doc, i) => {
        x[i] = this.docs.x[doc];
        y[i] = this.docs.y[doc];
      });
      return { x, y, colors: new Int32Array(members).map(colorOf) };
    };
    this.theme = theme;
    this.layers = [
      layer((doc) => !isLit[doc], () => theme.dimmed),
      layer((doc) => isLit[doc] && colors[codes[doc]] === theme.missing, () => theme.missing),
      layer((doc) => isLit[doc] && colors[codes[doc]] !== theme.missing, (doc) => colors[codes[doc]]),
    ];
    this.glow = makeGlow(this.layers[2]);
  }

  // The radius in CSS pixels at which `count` points fill the map without drowning it.
  radiusFor(count) {
    const { width, height, zoom } = this.camera;
    return clamp(0.2 * Math.sqrt((width * height) / count) * zoom ** 0.55, 0.7, Math.min(5.5, 3.6 * zoom ** 0.4 + 20 / count));
  }

  // Paints with `ratio` pixels for each CSS pixel.
  paint(ratio) {
    const { camera, canvas, context, docs } = this;
    const [width, height] = [camera.width, camera.height].map((it) => Math.ceil(it * ratio));
    const stride = width + 2 * PADDING;
    if (!this.image || canvas.width !== width || canvas.height !== height) {
      Object.assign(canvas, { width, height });
      this.image = new ImageData(stride, height + 2 * PADDING);
    }
    const pixels = new Int32Array(this.image.data.buffer).fill(this.theme.paper | 0xff000000);
    const [left, top] = camera.toScreen(0, 0).map((it) => it * ratio);
    const [scale, radius] = [camera.scale * ratio, this.radiusFor(docs.count)];
    for (const [number, layer] of this.layers.entries()) {
      // A few points among many are drawn larger, or they could not be found.
      const own = number === 2 ? Math.max(radius, Math.min(3, 0.4 * this.radiusFor(layer.x.length))) : radius;
      const dots = makeDots(own * ratio, own < 1.2 ? 0.65 : 0.85, stride);
      stamp(pixels, stride, layer, dots, scale, left + PADDING, top + PADDING);
    }
    context.putImageData(this.image, -PADDING, -PADDING);
    context.globalAlpha = 0.24 * clamp((4 - camera.zoom) / 3, 0, 1);
    const reach = GLOW_EXTENT * scale;
    if (context.globalAlpha) context.drawImage(this.glow, left - reach, top - reach, 2 * reach, 2 * reach);
  }
}

