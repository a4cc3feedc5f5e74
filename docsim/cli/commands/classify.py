"""`docsim classify`."""

import shutil
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from docsim.classify.options import SHOWN_NEIGHBORS
from docsim.cli.options.help import SectionedCommand
from docsim.cli.options.matching import main_output
from docsim.cli.options.predicting import open_job, predicting_options, settings_lines
from docsim.cli.terminal import count_of, print_json, print_table, say, wrapped
from docsim.errors import UsageError, preview

if TYPE_CHECKING:
    import pyarrow as pa

    from docsim.classify.training_set import TrainingSet
    from docsim.io import Documents

_ROWS_SHOWN = 20
_MIN_PREVIEW = 20


@click.command("classify", cls=SectionedCommand)
@click.argument("train")
@click.argument("asked", metavar="INPUT")
@click.option(
    "-o", "--output", metavar="FILE", help="INPUT's rows, with prediction, confidence, neighbors."
)
@click.option(
    "--min-confidence",
    type=float,
    metavar="0..1",
    help="Below this, leave the prediction empty. Text unlike every training row gets a low one.",
)
@click.option(
    "--show-neighbors",
    type=click.IntRange(min=1),
    default=SHOWN_NEIGHBORS,
    show_default=True,
    metavar="N",
    help="List this many of the heaviest voters, or more if it takes more to decide.",
)
@predicting_options
def command(
    train: str,
    asked: str,
    output: str | None,
    min_confidence: float | None,
    show_neighbors: int,
    as_json: bool,
    **options: Any,
) -> None:
    """Label documents by their nearest labelled neighbours.

    TRAIN is a file, folder or glob of labelled documents, or an index with labels. Settings that
    you leave out are chosen on TRAIN, unless the index has saved them. Without -o, the rows go to
    standard output; a terminal gets a table of the first few.

    \b
    Examples:
      docsim classify tickets.csv new.csv -o routed.csv --min-confidence 0.8
      docsim classify tickets.csv new.csv -o routed.csv --save tickets.docsim
      docsim classify reviews.jsonl new.jsonl --label stars --regress
    """
    started = time.perf_counter()
    if min_confidence is not None and not 0 <= min_confidence <= 1:
        raise UsageError(
            f"--min-confidence must be from 0 to 1, as 0.8 is; got {min_confidence:g}."
        )
    output = main_output(output, [], as_json=as_json)

    import numpy as np

    from docsim.classify.predictions import explain, warn_of_no_votes

    with open_job(train, asked, [output], labels=False, **options) as job:
        training_set, corpus = job.training_set, job.asked
        assert corpus
        if training_set.regress and min_confidence is not None:
            raise UsageError("--min-confidence applies to classes; a number has a spread instead.")
        documents, queries = training_set.read_queries(corpus)
        model = training_set.fit().model
        result = explain(
            training_set,
            model,
            queries,
            show_neighbors=show_neighbors,
            min_confidence=min_confidence or 0,
        )
        warn_of_no_votes(result.has_votes, "they get no prediction")
        if output:
            every_row = np.ones(len(documents), bool)
            job.outputs.write_kept(output, corpus, every_row, extra=result.table)
        if options["save"]:
            training_set.save(model, options["save"])

    summary = {
        "trained": len(training_set.train.rows),
        "prototypes": len(model.search) if training_set.options.prototypes else None,
        "documents": len(documents),
        **result.counts(),
        "skipped": corpus.skipped,
        "settings": model.describe(),
        "seconds": round(time.perf_counter() - started, 3),
    }
    if as_json:
        print_json(summary)
        return
    if not output:
        _print_predictions(documents, result.table)
    _print_summary(summary, output, options["save"], training_set)


def _print_predictions(documents: "Documents", table: "pa.Table") -> None:
    header, rows = ["id", *table.column_names, "text"], []
    for row, columns in enumerate(table.slice(0, _ROWS_SHOWN).to_pylist()):
        answer, certainty, voters = columns.values()
        answer = answer if isinstance(answer, float | None) else preview(str(answer), 30)
        names = preview(" ".join(str(voter["id"]) for voter in voters), 24)
        rows.append([preview(str(documents.ids[row].as_py()), 20), answer, certainty, names])
    widths = [
        max(len(str(cell)) for cell in cells) + 3 for cells in zip(header, *rows, strict=False)
    ]
    room = max(shutil.get_terminal_size().columns - sum(widths) - 1, _MIN_PREVIEW)
    texts = documents.texts[:_ROWS_SHOWN].to_pylist()
    print_table(
        header, [[*row, preview(text, room)] for row, text in zip(rows, texts, strict=True)]
    )


def _print_summary(
    summary: dict[str, Any], output: str | None, save: str | None, training_set: "TrainingSet"
) -> None:
    lines = settings_lines(summary["settings"], training_set, save)
    if summary["prototypes"]:
        lines["Kept"] = count_of(summary["prototypes"], "prototype")
    if summary["abstained"]:
        lines["Unsure"] = f"{count_of(summary['abstained'], 'row')} under --min-confidence"
    if output != "-":
        lines["Output"] = output or f"at most {_ROWS_SHOWN} rows are shown; add -o FILE for all"
    if save:
        lines["Saved"] = save
    say(
        f"Predicted {summary['predicted']:,} of {count_of(summary['documents'], 'document')} from "
        f"{count_of(summary['trained'], 'example')} ({summary['seconds']:.1f} s)"
    )
    for name, value in lines.items():
        say(wrapped(f"  {name:<10}{value}", 12, sys.stderr))
