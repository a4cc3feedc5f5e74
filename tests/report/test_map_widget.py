"""The map in a notebook: its Python side, and a real JupyterLab with a real kernel."""

import json
import os
import pickle
import secrets
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import nbformat
import pandas
import pyarrow as pa
import pytest
from IPython.core.formatters import DisplayFormatter
from playwright.sync_api import expect

from docsim import DocsimWarning
from docsim.exploring.document_map import TopicLevel
from docsim.report.views import document_map
from tests.report.maps import NAMES, drag, ids, listed, loop_around, make_map
from tests.report.pages import HOSTILE, Parsed

WIDGET = "application/vnd.jupyter.widget-view+json"
CELLS = [
    "import pickle; m, other = pickle.load(open('maps.pickle', 'rb')); m",
    "other",
    "print('rows', m.selection.index.tolist(), len(other.selection)); m.widget.selected = [1, 3]",
]


def hostile_map():
    texts = [f"{HOSTILE} $x$ {row}" for row in range(40)]
    found = make_map(texts=texts, columns={HOSTILE: pa.array(texts)})
    level = TopicLevel(found._contents.levels[1].topic, [HOSTILE, *NAMES[1:]])
    contents = replace(found._contents, levels=(level,) * 3)
    return replace(found, _contents=contents, _pandas_index=pandas.RangeIndex(100, 140))


def displayed(found):
    return DisplayFormatter().format(found)[0]


def test_the_selection_is_rows_of_the_frame():
    found = hostile_map()
    assert found.selection.shape == (0, 2)
    found.widget.selected = [2, 5]
    assert found.selection["id"].to_dict() == {102: "d2", 105: "d5"}


def test_a_shown_map_has_a_static_view_too_and_pickles():
    found = hostile_map()
    shown = displayed(found)
    assert shown[WIDGET]["model_id"] == found.widget.model_id
    assert shown["text/plain"] == "DocumentMap(documents=40, topics=4)"
    view = Parsed(shown["text/html"])
    assert (view.texts("td")[:3], view.texts("script")) == (["0", "10", HOSTILE], [])
    assert pickle.loads(pickle.dumps(found)).to_pandas().equals(found.to_pandas())
    found.widget.close()
    assert displayed(found)[WIDGET] != shown[WIDGET]


def test_without_anywidget_the_view_says_how_to_get_the_map(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    shown = displayed(make_map())
    assert WIDGET not in shown
    assert "save_report" in shown["text/html"]
    with pytest.raises(ImportError, match=r"install docsim\[notebook\]"):
        _ = make_map().widget


def test_the_widget_has_its_own_limit(monkeypatch):
    monkeypatch.setattr(document_map, "WIDGET_BYTES", 10_000)
    with pytest.warns(DocsimWarning, match="in a notebook holds 0.01 MB"):
        assert len(make_map(2000).widget.get_state()["_packed"]) <= 10_000


@pytest.fixture
def lab(tmp_path):
    """The address of a JupyterLab on loopback that serves `tmp_path`, and its token."""
    token, home = secrets.token_hex(), tmp_path / ".jupyter"
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = {name: str(home / name) for name in folders}
    environment |= {"JUPYTER_TOKEN": token, "PYTHONPATH": str(Path(__file__).parents[2])}
    flags = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"),
        *("--LabApp.news_url=None", "--LabApp.extension_manager=readonly"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    command = [sys.executable, "-m", "jupyterlab", *flags]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment) as server:
        try:
            record = home / "JUPYTER_RUNTIME_DIR" / f"jpserver-{server.pid}.json"
            while not (record.exists() and record.read_text().endswith("}")):
                assert server.poll() is None
                time.sleep(0.1)
            yield json.loads(record.read_text())["url"], token
        finally:
            server.terminate()


@pytest.mark.notebooks
def test_a_lasso_in_jupyterlab_comes_back_as_a_frame(browser, lab, tmp_path):
    (tmp_path / "maps.pickle").write_bytes(pickle.dumps((hostile_map(), make_map(8))))
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "map.ipynb")
    page, (address, token) = browser.new_page(viewport={"width": 1400, "height": 1000}), lab
    page.set_default_timeout(90_000)
    elsewhere = []
    page.route(lambda url: not url.startswith(address), lambda route: elsewhere.append(route))
    page.goto(f"{address}lab/tree/map.ipynb?token={token}")
    page.get_by_text("(ipykernel) | Idle").wait_for()

    def command(name, **arguments):
        script = "([name, it]) => { jupyterapp.commands.execute(name, it); }"
        page.evaluate(script, [name, arguments])

    first, second = page.locator(".docsim-map").first, page.locator(".docsim-map").nth(1)
    for each in (first, second):
        command("notebook:run-cell-and-select-next")
        each.locator(".stage").wait_for()
    first.evaluate("(it) => it.scrollIntoView({ block: 'center' })")
    drag(page, loop_around(first, 2), "Shift")
    assert (listed(first), listed(second)) == (ids(range(2, 40, 4)), ids(range(8)))
    assert page.locator(".jp-mod-multiSelected").count() == 0
    for key in "b", "x", "x", "Escape":  # JupyterLab has its own uses for these
        page.keyboard.press(key)
    page.keyboard.press("a")
    assert (page.locator(".jp-Cell").count(), first.locator(".selection b").inner_text()) == (
        3,
        "40 selected",
    )
    for key in "/", *"x$", "Tab", "Tab":
        page.keyboard.press(key)
    assert first.locator(".search").input_value() == "x$"
    expect(first.get_by_label("Lasso")).to_be_focused()
    first.locator(".search").press("Enter")
    page.keyboard.press("n")
    assert first.locator(".passage").inner_text() == f"{HOSTILE} $x$ 0"
    assert first.locator("dt bdi").last.inner_text() == HOSTILE
    assert first.locator(".reader dt").nth(1).bounding_box()["height"] < 25  # Jupyter styles it
    assert (page.evaluate("window.ran"), first.locator("img, script").count()) == (None, 0)

    takes_wheel = "(it) => !it.dispatchEvent(new WheelEvent('wheel', { cancelable: true }))"
    assert [it.locator(".stage").evaluate(takes_wheel) for it in (first, second)] == [True, False]

    drag(page, loop_around(first, 0), "Shift")
    page.locator(".jp-InputPrompt").last.click()
    command("notebook:run-cell")
    printed = page.locator(".jp-OutputArea-output").last
    expect(printed).to_have_text(f"rows {list(range(100, 140, 4))} 0", timeout=60_000)
    expect(first.locator(".selection b")).to_have_text("2 selected")
    assert listed(first) == ids([1, 3])

    expect(first).to_have_attribute("data-theme", "light")
    command("apputils:change-theme", theme="JupyterLab Dark")
    expect(first).to_have_attribute("data-theme", "dark", timeout=60_000)
    command("notebook:clear-all-cell-outputs")
    expect(page.locator(".docsim-map")).to_have_count(0)
    assert elsewhere == []
