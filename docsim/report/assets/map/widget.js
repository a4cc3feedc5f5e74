// Starts the map of an anywidget, and keeps the model's `selected` and the map's selection alike.

function render({ model, el }) {
  // The attribute keeps JupyterLab's own shortcuts from acting on keys that are pressed in the map.
  const root = tag("div.docsim-map.mathjax_ignore", { "data-lm-suppress-shortcuts": true });
  el.append(root);
  const ending = new AbortController();
  function read() {
    const { buffer, byteOffset, byteLength } = model.get("_packed");
    return new Uint8Array(buffer, byteOffset, byteLength);
  }
  function onSelect(positions) {
    model.set("selected", positions);
    model.save_changes();
  }
  const started = startMap(root, read, { signal: ending.signal, onSelect });
  const follow = async () => (await started)?.showSelection(model.get("selected"));
  model.on("change:selected", follow);
  follow();
  return () => {
    model.off("change:selected", follow);
    ending.abort();
    root.remove();
  };
}

export default { render };
