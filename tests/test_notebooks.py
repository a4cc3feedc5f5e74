"""The notebooks run cleanly. If `EXECUTED_NOTEBOOKS` names a folder, the site gets them there."""

import os
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

from manual.notebooks import MAP
from tests.pretrained import require_models_in

ROOT = Path(__file__).parent.parent
each_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
# Typing into the query box runs its callback, as it would in a browser. It ends as it began.
TYPING = """
box = search.widget.children[0]
for typed, shown in [("cricket", docsim.Hits), ("", Markdown), (box.value, docsim.Hits)]:
    box.value = typed
    assert isinstance(search.widget.result, shown)
"""
LAST_PREDICTIONS = 'assert model.predict(asked, min_confidence=0).tolist() == ["delivery"] * 2'


def outputs_of(notebook):
    """Those of the cells, and those that widgets have caught."""
    states = notebook.metadata.get("widgets", {}).values()
    widgets = [widget["state"] for state in states for widget in state["state"].values()]
    return [output for it in notebook.cells + widgets for output in it.get("outputs", [])]


@each_notebook
def test_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert outputs_of(notebook) == []


@pytest.mark.notebooks
@each_notebook
def test_runs_without_errors_or_warnings(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    shutil.copytree(ROOT / "corpora", tmp_path / "corpora")
    (folder := tmp_path / "notebooks").mkdir()
    notebook = nbformat.read(path, as_version=4)
    require_models_in(" ".join(it.source for it in notebook.cells if it.cell_type == "code"))
    own_cells = len(notebook.cells)
    if path.stem == "2-explore":
        notebook.cells.append(nbformat.v4.new_code_cell(f"{TYPING}atlas.save_report({MAP!r})"))
    if path.stem == "3-classify":
        notebook.cells.append(nbformat.v4.new_code_cell(LAST_PREDICTIONS))
    loopback = Config({"KernelManager": {"ip": "127.0.0.1"}})
    NotebookClient(notebook, config=loopback, timeout=300).execute(cwd=folder)
    outputs = outputs_of(notebook)
    assert [
        it for it in outputs if it["output_type"] == "error" or it.get("name") == "stderr"
    ] == []
    assert any("image/png" in it.get("data", {}) for it in outputs)
    if executed := os.environ.get("EXECUTED_NOTEBOOKS"):
        del notebook.cells[own_cells:]
        shutil.copytree(folder, executed, dirs_exist_ok=True)
        nbformat.write(notebook, Path(executed, path.name))
