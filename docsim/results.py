"""The base of every result: a table, a pandas frame, a notebook view and perhaps an HTML report.

`docsim.report` lies above the results, so the imports of it here point up. They run only when a
result is shown, and the import contract in pyproject.toml names them.
"""

from abc import ABC, abstractmethod
from os import PathLike
from typing import TYPE_CHECKING, Any

import pyarrow as pa

if TYPE_CHECKING:
    import pandas


class Displayed:
    """An object that a notebook shows by its entry in `docsim.report.pages`."""

    def _repr_html_(self: Any) -> str:
        from docsim.report.pages import view

        return str(view(self))


class Result(Displayed, ABC):
    """What a command returns: an object that converts to a table and shows itself in a notebook."""

    @abstractmethod
    def to_arrow(self) -> pa.Table:
        """Return the result as an Arrow table."""

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow())


class Reported(Result):
    """A result that also has an HTML page."""

    def save_report(self: Any, path: str | PathLike[str]) -> None:
        """Write the self-contained HTML page that `--report` writes."""
        from docsim.report.pages import save_page

        save_page(self, path)

    def _write_report(self: Any, outputs: Any, path: str) -> None:
        """Write the page as one of a run's `Outputs`."""
        from docsim.report.pages import write_page

        write_page(self, outputs, path)


def to_pandas(table: pa.Table) -> "pandas.DataFrame":
    """Convert a table to pandas. Integer columns with nulls stay integers, so no id is rounded."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it, or use to_arrow.") from None
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = str(column.type).replace("uint", "UInt").replace("int", "Int")
            frame[name] = pandas.api.types.pandas_dtype(nullable).__from_arrow__(column)
    return frame
