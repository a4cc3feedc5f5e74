"""`docsim dedupe --stream`."""

import os
import time
from collections.abc import Iterator
from typing import Any

import click
from click.core import ParameterSource

from docsim.cli.terminal import say
from docsim.duplicates.options import Matching
from docsim.duplicates.stream import FALSE_ALARMS, StreamFilter, plan_stream_bands
from docsim.duplicates.workspace import BASE_MEMORY
from docsim.errors import UsageError
from docsim.io import Batch, Corpus, Outputs, Paths
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import warn
from docsim.runtime.sizes import format_size, parse_memory
from docsim.text.characters import is_blank
from docsim.text.shingles import Shingle, choose_shingle, parse_shingle

_DEFAULT_MEMORY = "1GB"
_NEEDS_MATCHES = ["clusters", "removed", "report", "against", "keep", "linkage", "rerank"]
_NEEDS_ALL_ROWS = ["scheduler", "work_dir"]


def filter_stream(output: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Pass on each row unless it resembles one passed on before. Returns the summary."""
    started, matching = time.perf_counter(), Matching.take(options)
    _refuse_other_options(matching)
    memory = parse_memory(options["memory"] or _DEFAULT_MEMORY)
    size = max(memory - BASE_MEMORY, memory // 2)
    bloom = StreamFilter(plan_stream_bands(matching.threshold, matching.recall), size)
    shingle, reading, threads = (
        parse_shingle(matching.shingle),
        options["reading"],
        options["threads"],
    )

    def admitted() -> Iterator[tuple[Batch, Array]]:
        nonlocal shingle
        for batch in corpus.batches(once=True):
            shingle, was_over = shingle or _shingle_of_first_text(batch), bloom.is_over_capacity
            yield (
                batch,
                bloom.admit(batch.texts, shingle or Shingle("char", 5), matching.seed, threads),
            )
            if bloom.is_over_capacity and not was_over:
                warn(
                    f"Past the capacity of {bloom.capacity:,} documents: ever more unrelated ones "
                    "will be removed. Raise --memory."
                )

    with (
        Corpus(Paths(options["inputs"]), reading, threads=threads) as corpus,
        Outputs([output], [corpus], format=reading.get("format")) as outputs,
    ):
        if shingle is None and corpus.fingerprint() is not None:
            shingle = choose_shingle(batch.texts for batch in corpus.batches())
        say(_error_rates(bloom, matching.threshold, size), label="Warning")
        outputs.write_stream(output or os.devnull, corpus, admitted())
    return {
        "documents": bloom.kept + bloom.removed,
        "kept": bloom.kept,
        "removed": bloom.removed,
        "clusters": None,
        "blank": bloom.blank,
        "skipped": corpus.skipped,
        "method": matching.method,
        "shingle": shingle and str(shingle),
        "threshold": matching.threshold,
        "seconds": round(time.perf_counter() - started, 3),
    }


def _refuse_other_options(matching: Matching) -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        is_given = context.get_parameter_source(parameter.name or "") is ParameterSource.COMMANDLINE
        value = context.params.get(parameter.name or "")
        if (
            parameter.name in _NEEDS_MATCHES + _NEEDS_ALL_ROWS
            and is_given
            and value != parameter.default
        ):
            raise UsageError(
                f"--stream sees each row once and cannot verify or name matches, so it takes no "
                f"{parameter.opts[-1]}. Leave one of the two out."
            )
    if matching.method != "jaccard":
        raise UsageError(f"--stream works with the method jaccard only, not {matching.method}.")


def _shingle_of_first_text(batch: Batch) -> Shingle | None:
    """A pipe may never bring the many texts that `auto` goes by, so the first must do."""
    for row, text in enumerate(batch.texts):
        if not is_blank(text.as_py() or ""):
            shingle = choose_shingle([batch.texts[row : row + 1]])
            warn(f"Going by the first text, the shingle is {shingle}; --shingle chooses another.")
            return shingle
    return None


def _error_rates(bloom: StreamFilter, threshold: float, size: int) -> str:
    levels = [threshold - step for step in (0, 0.1, 0.2, 0.3) if threshold - step > 0.01]
    chances = ", ".join(f"{bloom.bands.probability(level):.1%} at {level:.2f}" for level in levels)
    return (
        "--stream cannot verify or name matches. By its similarity to a kept row, a row's chance "
        f"of removal is {chances}. Filters of {format_size(size)} hold {bloom.capacity:,} "
        f"documents, by when 1 in {1 / FALSE_ALARMS:,.0f} unrelated rows is removed too."
    )
