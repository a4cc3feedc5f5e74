// What the mouse, fingers, a pen and the keyboard do on the map.

const DRAG_PIXELS = 4; // a pointer that moves less has clicked
const PAN_PIXELS = 60;
const HELP = [
  ["Drag, or arrow keys", "Pan"],
  ["Scroll, pinch, or + and −", "Zoom; 0 shows the whole map"],
  ["Click", "Read a document and its neighbours"],
  ["Enter", "Read the document nearest to the centre"],
  ["N and P", "Read the next or the previous document"],
  ["1 to 9", "Go to that neighbour; Backspace goes back"],
  ["Shift + drag, or L and drag", "Lasso; with Ctrl or ⌘, add to the selection"],
  ["A, V", "Select all that is shown, or all in view"],
  ["/", "Search the texts and the ids"],
  ["Esc", "Close the document, or clear the selection"],
];

function listenToPointers(app) {
  const { stage } = app;
  const { camera, element } = stage;
  const pointers = new Map();
  let start = null; // where the press began, until it has become a drag
  // In a notebook the wheel scrolls past the map, unless the map was clicked since the pointer came.
  let hasWheel = app.isWholePage;

  function placeOf({ clientX, clientY }) {
    const { left, top } = element.getBoundingClientRect();
    return [clientX - left, clientY - top];
  }
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const under = (event) => stage.nearest(...placeOf(event), event.pointerType === "touch" ? 24 : 12);

  element.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    element.setPointerCapture(event.pointerId);
    element.focus({ preventScroll: true });
    pointers.set(event.pointerId, placeOf(event));
    start = pointers.size === 1 ? placeOf(event) : null;
    stage.lasso = start && (app.isLassoing || event.shiftKey) ? [camera.toMap(...start)] : null;
    hasWheel = true;
  });

  element.addEventListener("pointermove", (event) => {
    const [before, now] = [pointers.get(event.pointerId), placeOf(event)];
    if (!before) return stage.hover(under(event), true);
    if (start && distance(start, now) < DRAG_PIXELS) return;
    start = null;
    pointers.set(event.pointerId, now);
    const other = [...pointers.values()].find((place) => place !== now);
    if (stage.lasso) {
      stage.lasso.push(camera.toMap(...now));
      stage.hover(-1);
      stage.requestFrame();
    } else if (other) {
      camera.zoomBy((distance(now, other) + 1) / (distance(before, other) + 1), ...other);
    } else {
      camera.pan(now[0] - before[0], now[1] - before[1]);
    }
  });

  function release(event) {
    if (!pointers.delete(event.pointerId)) return;
    const { lasso } = stage;
    stage.lasso = null;
    stage.requestFrame();
    if (event.type === "pointercancel") return;
    if (start) return app.open(under(event));
    if (!lasso) return;
    const [isInside, { x, y }] = [polygonTest(lasso), app.docs];
    app.setLassoing(false);
    app.selectShown((doc) => isInside(x[doc], y[doc]), event.ctrlKey || event.metaKey);
  }
  element.addEventListener("pointerup", release);
  element.addEventListener("pointercancel", release);
  element.addEventListener("pointerleave", () => {
    stage.hover(-1);
    hasWheel = app.isWholePage;
  });
  element.addEventListener("dblclick", (event) => camera.zoomBy(2, ...placeOf(event)));

  function turnWheel(event) {
    if (!hasWheel && !event.ctrlKey && !event.metaKey) return app.hint("Click the map, or hold Ctrl, to zoom");
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1); // a pinch sets Ctrl
    camera.zoomBy(Math.exp(-clamp(pixels, -150, 150) / 400), ...placeOf(event));
  }
  element.addEventListener("wheel", turnWheel, { passive: false });
}

function listenToKeys(app) {
  const { camera } = app.stage;
  const onMap = {
    arrowleft: () => camera.pan(PAN_PIXELS, 0),
    arrowright: () => camera.pan(-PAN_PIXELS, 0),
    arrowup: () => camera.pan(0, PAN_PIXELS),
    arrowdown: () => camera.pan(0, -PAN_PIXELS),
    enter: () => app.open(app.stage.nearest(camera.width / 2, camera.height / 2, Infinity)),
  };
  const anywhere = {
    "+": () => camera.zoomBy(1.5),
    "=": () => camera.zoomBy(1.5),
    "-": () => camera.zoomBy(1 / 1.5),
    0: () => camera.flyTo(0, 0, 1),
    n: () => app.step(1),
    p: () => app.step(-1),
    backspace: () => app.goBack(),
    l: () => app.setLassoing(!app.isLassoing),
    a: () => app.selectShown(() => true),
    v: () => app.selectInView(),
    "/": () => app.searchBox.focus(),
    "?": () => app.toggleHelp(),
    escape: () => app.dismiss(),
  };
  for (let rank = 1; rank <= 9; rank++) anywhere[rank] = () => app.open(app.neighbors[rank - 1]?.doc ?? app.opened);

  function press(event) {
    const key = event.key?.toLowerCase();
    const isTyping = event.target.matches("input:not([type=checkbox]), select");
    const act = (event.target === app.stage.element && onMap[key]) || anywhere[key];
    if (!act || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    act();
  }
  (app.isWholePage ? document.body : app.root).addEventListener("keydown", press, { signal: app.signal });
}

