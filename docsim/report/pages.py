"""Writing a result's page."""

from importlib import import_module
from os import PathLike

from docsim.io import Outputs
from docsim.report.options import require_page_name
from docsim.report.views import home_of


def write_page(result: object, outputs: Outputs, path: str | PathLike[str]) -> None:
    """Write the page as one of a run's outputs."""
    page = import_module(home_of(result)[0]).page(result)
    with outputs.open(path) as file:
        file.write(page.encode())


def save_page(result: object, path: str | PathLike[str]) -> None:
    require_page_name(path)
    with Outputs([], [], other=[path]) as outputs:
        write_page(result, outputs, path)
