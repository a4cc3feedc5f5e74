"""`docsim compile`."""

import time
from contextlib import closing

import click

from docsim.cli.terminal import say
from docsim.core.monitor import stage
from docsim.errors import DocsimError

_MAX_DEFAULT_PROCESSES = 8  # each takes 300 MB


@click.command("compile")
@click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"Kernels to compile at once.  [default: one a core, up to {_MAX_DEFAULT_PROCESSES}]",
)
def command(threads: int | None) -> None:
    """Compile every kernel now, for an image or a cluster.

    Otherwise each command compiles what it needs when it first runs. The code is cached beside the
    package, or in NUMBA_CACHE_DIR if that is set, and serves only this kind of processor.

    \b
    Examples:
      docsim compile --threads 4
      NUMBA_CACHE_DIR=/shared/kernels docsim compile
    """
    from docsim.core.kernels.jit import is_cached
    from docsim.core.kernels.lanes import PROCESSOR
    from docsim.core.kernels.precompile import CompileWorkers, listed_signatures, parse_signature
    from docsim.core.resources import thread_count

    start = time.perf_counter()
    signatures = listed_signatures()
    missing = [it for it in signatures if not is_cached(*parse_signature(it))]
    processes = min(threads or min(thread_count(None), _MAX_DEFAULT_PROCESSES), len(missing))
    with (
        closing(CompileWorkers(missing, processes)) as workers,
        stage("Compiling", len(missing)) as advance,
    ):
        for signature in reversed(missing):
            if problem := workers.outcomes[signature].result():
                raise DocsimError(f"could not compile {signature.partition(' ')[0]}: {problem}")
            if is_cached(*parse_signature(signature)) is False:
                raise DocsimError(
                    "could not save compiled code. "
                    "Set NUMBA_CACHE_DIR to a writable folder on a disk with room."
                )
            advance(1)
    say(
        f"{len(signatures)} kernels are ready for the processor {PROCESSOR}: "
        f"compiled {len(missing)} ({time.perf_counter() - start:.1f} s)"
    )
