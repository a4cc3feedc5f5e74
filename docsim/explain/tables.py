"""Small results as Arrow tables and pandas frames."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from docsim.io import array_from_values
from docsim.results import Displayed, to_pandas

if TYPE_CHECKING:
    import pandas


class Tabular(Displayed, ABC):
    """A result of a few rows."""

    @abstractmethod
    def to_arrow(self) -> pa.Table:
        """The result as a table."""

    def to_pandas(self) -> "pandas.DataFrame":
        """`to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow())


def table_of(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> pa.Table:
    columns = [array_from_values([row[index] for row in rows]) for index in range(len(header))]
    return pa.Table.from_arrays(columns, list(header))
