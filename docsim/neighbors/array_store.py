"""Everything an index builds, as named flat arrays that can be saved and mapped back."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from docsim.core.arrays import Array
from docsim.lsh.inputs import frozen


class ArrayStore:
    """A cache of named arrays: it returns those that it has, and builds and keeps the others."""

    def __init__(self, arrays: dict[str, Array], prefix: str = "") -> None:
        self.arrays = arrays
        self._prefix = prefix

    def part(self, name: str) -> "ArrayStore":
        """A view whose names all start with `name`."""
        return ArrayStore(self.arrays, f"{self._prefix}{name}_")

    def keep_all(self, names: Sequence[str], build: Callable[[], Iterable[Array]]) -> list[Array]:
        """Flat, read-only arrays that are built together."""
        names = [self._prefix + name for name in names]
        if not all(name in self.arrays for name in names):
            self.arrays.update(zip(names, [array.ravel() for array in build()], strict=True))
        return [frozen(self.arrays[name]) for name in names]

    def keep(self, name: str, build: Callable[[], Array]) -> Array:
        return self.keep_all([name], lambda: [build()])[0]

    def keep_number(self, name: str, build: Callable[[], float]) -> float:
        return float(self.keep(name, lambda: np.array([build()], np.float64))[0])

    def discard(self) -> None:
        """Forget all under this view."""
        for name in [name for name in self.arrays if name.startswith(self._prefix)]:
            del self.arrays[name]
