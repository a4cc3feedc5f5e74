"""Executed notebooks as pages. A widget needs a kernel, so what it showed takes its place."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat

VIEW, STATE = (f"application/vnd.jupyter.widget-{part}+json" for part in ("view", "state"))
MAP = "map.html"  # tests/test_notebooks.py saves it beside the notebooks
FRAME = f"""<iframe class="map" src="{MAP}" title="The map"></iframe>
<p><a href="{MAP}">Open the map in the whole window.</a></p>"""


def without_widgets(path: Path) -> str:
    """Return an executed notebook, with the map's page and other widgets' last outputs."""
    notebook = nbformat.read(path, as_version=4)
    widgets = notebook.metadata.pop("widgets", {}).get(STATE, {}).get("state", {})

    def caught(model: str) -> Iterator[Any]:
        state = widgets[model.removeprefix("IPY_MODEL_")]["state"]
        yield from state.get("outputs", [])
        for child in state.get("children", []):
            yield from caught(child)

    def still(output: Any) -> list[Any]:
        if VIEW not in output.get("data", {}):
            return [output]
        if output.data["text/plain"].startswith("DocumentMap("):
            return [nbformat.v4.new_output("display_data", {"text/html": FRAME})]
        return list(caught(output.data[VIEW]["model_id"]))

    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [it for output in cell.outputs for it in still(output)]
    return nbformat.writes(notebook)
