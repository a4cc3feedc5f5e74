// The colours of points. A colour is an integer whose bytes are red, green and blue, lowest first.

const parseColors = (list) => list.split(" ").map((hex) => parseInt(hex.match(/../g).reverse().join(""), 16));
const channels = (color) => [color & 255, (color >> 8) & 255, (color >> 16) & 255];
const cssColor = (color) => `rgb(${channels(color).join(" ")})`;

function makeTheme(name, grounds, palette, ramp) {
  const [paper, ink, dimmed, missing] = parseColors(grounds);
  return { name, paper, ink, dimmed, missing, palette: parseColors(palette), ramp: parseColors(ramp) };
}

// Each ramp runs from near the paper's lightness to far from it.
const LIGHT = makeTheme(
  "light",
  "fbfbfc 1c2128 dde0e5 a9afb9",
  "3274d9 ec7f23 1fa276 dd4560 8a5cd6 d1a20a 17a5c4 d95cb4 72a52d a8643c 4a4fb5 0f7a78",
  "f0c23f 6dbf67 1f9e9a 3266ad 45227d",
);
const DARK = makeTheme(
  "dark",
  "101318 e8ebef 2b303a 5d6572",
  "5c9dff ff9d4a 3ecf9c ff6b84 b08cff f0cb45 45cbe8 f58ad6 a0d158 d39670 8288f0 35a8a2",
  "6a4bb8 3f82d4 2bb5ad 86d672 fde35a",
);

function onRamp(theme, share) {
  const place = clamp(share, 0, 1) * (theme.ramp.length - 1);
  const step = Math.min(Math.floor(place), theme.ramp.length - 2);
  const [from, to] = [theme.ramp[step], theme.ramp[step + 1]].map(channels);
  return from.reduce((color, start, i) => color | ((start + (to[i] - start) * (place - step)) << (8 * i)), 0);
}

// Chooses a place in the palette for each centre, so that equal colours lie far apart.
function spreadColors(centers) {
  const chosen = [];
  for (const center of centers) {
    const gaps = LIGHT.palette.map(() => Infinity);
    chosen.forEach((color, other) => {
      gaps[color] = Math.min(gaps[color], Math.hypot(centers[other].x - center.x, centers[other].y - center.y));
    });
    chosen.push(gaps.indexOf(Math.max(...gaps)));
  }
  return chosen;
}

// Calls `use` with the theme of the notebook, or else of the system, now and after each change.
function followTheme(use, signal) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  let current;
  function check() {
    const { jpThemeLight, vscodeThemeKind } = document.body.dataset;
    let isDark = system.matches;
    if (jpThemeLight) isDark = jpThemeLight === "false";
    else if (vscodeThemeKind) isDark = !vscodeThemeKind.includes("light");
    const theme = isDark ? DARK : LIGHT;
    if (theme !== current) use((current = theme));
  }
  const observer = new MutationObserver(check);
  observer.observe(document.body, { attributes: true });
  system.addEventListener("change", check, { signal });
  signal.addEventListener("abort", () => observer.disconnect());
  check();
}

