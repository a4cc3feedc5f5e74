// Starts the map of an anywidget, and keeps the model's `selected` and the map's selection alike.

function render({ model, el }) {
  // JupyterLab answers a key by taking the focus, and may cut the cell. Only saving gets through.
  function onkeydown(event) {
    if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) event.stopPropagation();
  }
  const root = tag("div.docsim-map.mathjax_ignore", { onkeydown });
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
