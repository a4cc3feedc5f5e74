"""Lets results show themselves. `docsim.report` lies above them, so it loads only when asked."""

from importlib import import_module
from os import PathLike


class Displayed:
    """A result that a notebook shows by its entry in `docsim.report.views`."""

    def _repr_html_(self) -> str:
        return str(import_module("docsim.report.views").view(self))


class Reported(Displayed):
    """A result that also has a page in `docsim.report.pages`."""

    def save_report(self, path: str | PathLike[str]) -> None:
        """Write the self-contained HTML page that `--report` writes."""
        import_module("docsim.report.pages").save_page(self, path)
