"""The entry points of the package: render a result for a notebook, or write its page."""

from importlib import import_module
from os import PathLike
from types import ModuleType
from typing import Any

from docsim.io import Outputs
from docsim.options import require_page_name
from docsim.report.markup import Html, asset, tag

# Each result class's module in `views`, and its view function there. They are imported by name, so
# that showing one kind of result does not load the code of the others.
_VIEWS = {
    "Comparison": ("notebook", "comparison"),
    "DocumentMap": ("document_map", "view"),
    "Duplicates": ("duplicates", "view"),
    "Evaluation": ("evaluation", "view"),
    "Hits": ("notebook", "hits"),
    "Index": ("notebook", "index"),
    "Neighbors": ("notebook", "neighbors"),
    "Pairs": ("duplicates", "view"),
    "Question": ("notebook", "question"),
    "Review": ("notebook", "review"),
    "Sampled": ("sample", "view"),
    "Split": ("split", "view"),
    "Stats": ("notebook", "stats"),
    "TableView": ("tables", "view"),
    "Topics": ("topics", "view"),
    "Trimmed": ("trim", "view"),
    "Tuning": ("notebook", "tuning"),
}


def view(result: object) -> Html:
    """Render a result for a notebook, as an HTML fragment with its own styles and no script."""
    module, function = _find_view(result)
    body = getattr(module, function)(result)
    # Without the last two classes, Jupyter would set whatever lies between dollar signs as maths.
    classes = "docsim tex2jax_ignore mathjax_ignore"
    return tag("div", classes, tag("style", "", asset("parts.css")), body)


def widget(result: object) -> Any:
    """Build a result's interactive view for a notebook. Raises `ImportError` without anywidget."""
    return _find_view(result)[0].widget(result)


def write_page(result: object, outputs: Outputs, path: str | PathLike[str]) -> None:
    """Write a result's page as one of a run's outputs."""
    page = _find_view(result)[0].page(result)
    with outputs.open(path) as file:
        file.write(page.encode())


def save_page(result: object, path: str | PathLike[str]) -> None:
    """Write a result's page after the run, as an output of its own."""
    require_page_name(path)
    with Outputs([], [], other=[path]) as outputs:
        write_page(result, outputs, path)


def _find_view(result: object) -> tuple[ModuleType, str]:
    """Import the module that renders a result, and return it with its view function's name."""
    names = (kind.__name__ for kind in type(result).__mro__)
    module, function = next(_VIEWS[name] for name in names if name in _VIEWS)
    return import_module(f"docsim.report.views.{module}"), function
