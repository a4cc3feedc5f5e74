"""What `classify` and `evaluate` share: their options, their inputs and their summary."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from docsim.classify.options import KERNELS, METRICS, WEIGHTS
from docsim.cli.options.reading import labelled_reading_options
from docsim.cli.options.representation import (
    given,
    json_option,
    method_option,
    representation_options,
    shingle_option,
    threads_option,
)
from docsim.cli.options.reranking import number_or_word, reranking_options
from docsim.cli.options.text_rules import normalize_option
from docsim.cli.terminal import count_of
from docsim.errors import UsageError
from docsim.options import ALGORITHMS

if TYPE_CHECKING:
    from docsim.classify.training_set import TrainingSet
    from docsim.io import Corpus, Outputs


_OPTIONS: list[Callable[[Any], Any]] = [
    click.option(
        "--regress/--no-regress", default=None, help="Predict the labels as numbers, not classes."
    ),
    click.option(
        "--save",
        metavar="NAME.docsim",
        help="Choose the settings afresh, and save them with TRAIN's documents as an index.",
    ),
    click.option(
        "-k",
        metavar="N|all|auto",
        callback=number_or_word(int),
        help="How many neighbours vote.  [default: auto]",
    ),
    click.option(
        "--weights", type=click.Choice(WEIGHTS), help="What a vote weighs.  [default: auto]"
    ),
    click.option("--kernel", type=click.Choice(KERNELS), help="Of parzen.  [default: gaussian]"),
    click.option(
        "--bandwidth",
        metavar="H|variable|auto",
        callback=number_or_word(float),
        help="Of parzen; variable is the distance to neighbour k + 1.  [default: auto]",
    ),
    click.option(
        "--prototypes",
        is_flag=True,
        default=None,
        help="Keep only the training rows that STOLP needs to classify the rest.",
    ),
    method_option("classify"),
    representation_options,
    click.option(
        "--mix",
        type=float,
        metavar="0..1",
        help="The share of TF-IDF in hybrid.  [default: chosen]",
    ),
    shingle_option,
    normalize_option,
    click.option(
        "--metric",
        type=click.Choice(METRICS),
        help="Between the vectors of --embedding-column.  [default: cosine]",
    ),
    click.option(
        "--algorithm",
        type=click.Choice(ALGORITHMS),
        help="How neighbours are found. lsh, sketch and forest can miss some.  [default: auto]",
    ),
    reranking_options,
    click.option("--seed", type=int, metavar="N", help="Of samples and hashes.  [default: 1]"),
    labelled_reading_options,
    threads_option,
    json_option,
]


def predicting_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the shared options. `open_job` takes them all but `as_json`."""
    for decorate in reversed(_OPTIONS):
        command = decorate(command)
    return command


@dataclass(frozen=True)
class PredictionJob:
    """What to learn from, the rows to predict if any are given, and where results go."""

    training_set: "TrainingSet"
    asked: "Corpus | None"
    outputs: "Outputs"


@contextmanager
def open_job(
    train: str,
    asked: str | None,
    tables: list[str | None],
    *,
    labels: bool,
    reading: Any,
    regress: bool | None,
    save: str | None,
    report: str | None = None,
    **options: Any,
) -> Iterator[PredictionJob]:
    """Open both inputs and claim the outputs, and only then read a file of training rows."""
    if train == asked == "-":
        raise UsageError("Standard input cannot be both inputs.")
    from docsim.classify.training_set import TrainingSet
    from docsim.index.reading import open_corpus
    from docsim.index.saving import require_room
    from docsim.index.snapshot import is_index, require_outside
    from docsim.io import Outputs, Paths

    column, threads = options["embedding_column"], options["threads"]
    if save:
        require_room(save)
    for folder in filter(None, [save, train if is_index(train) else None]):
        require_outside(folder, [*tables, report])
    read_training_set = partial(
        TrainingSet.of, given=given(options), reading={}, regress=regress, afresh=bool(save)
    )
    with ExitStack() as stack:
        training_set, remembered, corpora = None, None, []
        if is_index(train):
            training_set = read_training_set(train)
            column, remembered = training_set.options.embedding_column, training_set.remembered
        else:
            first = open_corpus(Paths([train]), reading, column, threads, labels=True)
            corpora.append(stack.enter_context(first))
        second = None
        if asked is not None:
            second = open_corpus(
                Paths([asked]),
                reading,
                column,
                threads,
                labels=labels,
                companion=remembered is None,
                remembered=remembered,
            )
            corpora.insert(0, stack.enter_context(second))
        folders = [] if labels else tables
        outputs = Outputs(
            tables,
            corpora,
            format=reading.get("format"),
            folders=folders,
            other=[report],
            adds_columns=True,
        )
        stack.enter_context(outputs)
        training_set = training_set or read_training_set(first)
        if save:
            training_set.require_savable()
        if asked is None:
            training_set.warn_of_unused(reading, ["text", "id", "label"])
        elif not labels:
            training_set.warn_of_unused(reading, ["label"])
        yield PredictionJob(training_set, second, outputs)


def settings_lines(
    settings: dict[str, Any], training_set: "TrainingSet", save: str | None
) -> dict[str, str]:
    """A model's settings in words, each under a heading."""
    blocks = ", ".join(f"{share:.0%} {block}" for block, share in settings["views"].items())
    details = [
        f"{name} {settings[name]}"
        for name in ("kernel", "bandwidth", "penalty", "offset", "curvature")
        if settings[name] is not None
    ]
    method = ", ".join(dict.fromkeys([settings["method"], settings["metric"]]))
    rules = f"; {settings['normalize']} text rules" if "normalize" in settings else ""
    origin = "as given, or the usual ones for so few rows"
    if settings["chosen_on"]:
        origin = f"chosen by leave-one-out on {count_of(settings['chosen_on'], 'row')}"
        if training_set.settings:
            origin = f"saved in the index, {origin}"
        elif not save:
            origin += "; --save NAME.docsim keeps them"
    return {
        "Method": f"{method}: {blocks}{rules}",
        "Votes": ", ".join([count_of(settings["k"], "neighbour"), settings["weights"], *details]),
        "Settings": origin,
    }
