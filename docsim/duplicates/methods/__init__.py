"""What the pipeline needs of a method. Each lies in a module that only its own runs import."""

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Protocol

from docsim.duplicates.backends import Backend, HashedRows
from docsim.duplicates.candidates import Job
from docsim.duplicates.verify.blocks import Block
from docsim.execution.context import Inputs
from docsim.lsh.banding import Bands
from docsim.methods import Method, MethodSpec

if TYPE_CHECKING:
    from docsim.index.contents import Contents
    from docsim.vectors.representation import Representation


class Matcher(Protocol):
    """A method, set up for one run."""

    columns: Sequence[str]
    """Those that it reads beside the text."""

    @property
    def representation(self) -> "Representation | None":
        """Its vectors, if it has any. Word Mover's Distance then uses the same words."""

    def __init__(self, spec: MethodSpec, index: "Contents | None") -> None:
        """Check the options, and load the files that they name. `index` is that of `against`."""

    @staticmethod
    def bands(spec: MethodSpec) -> Bands | None:
        """The bands that propose pairs at a threshold and recall; None if it misses no pair."""

    def hash(self, inputs: Inputs, backend: Backend) -> HashedRows:
        """Read and hash the input, and the reference if there is one."""

    def tightened(self, block: Block, job: Job, spec: MethodSpec) -> Block:
        """A job's block for a higher threshold, so that `tune` hashes only once."""


def matcher_of(method: Method) -> type[Matcher]:
    matcher: type[Matcher] = resolve_name(f"{__name__}.{method.matcher}")
    return matcher
