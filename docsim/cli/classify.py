"""`docsim classify`."""

import shutil
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from docsim.classify.options import SHOWN_NEIGHBORS
from docsim.cli.help import SectionedCommand
from docsim.cli.matching import main_output
from docsim.cli.predicting import open_job, predicting_options, settings_lines
from docsim.cli.terminal import count_of, preview, print_json, print_table, say, wrapped
from docsim.errors import UsageError

if TYPE_CHECKING:
    import pyarrow as pa

    from docsim.classify.lesson import Lesson
    from docsim.io import Documents

_ROWS_SHOWN = 20
_LEAST_PREVIEW = 20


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
    help="Below this, leave the prediction empty. A row of an untaught label may still pass.",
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
    import pyarrow as pa

    from docsim.classify.labelled import examples_of
    from docsim.classify.predictions import Predictions, warn_of_no_votes
    from docsim.index.reading import read_documents

    with open_job(train, asked, [output], labels=False, **options) as job:
        lesson, corpus = job.lesson, job.asked
        assert corpus
        if lesson.regress and min_confidence is not None:
            raise UsageError("--min-confidence applies to classes; a number has a spread instead.")
        documents, embeddings = read_documents(corpus, {}, lesson.options.embedding_column, None)
        examples = examples_of(documents, embeddings, lesson.options)
        model = lesson.learn().model
        made = Predictions.of(model, model.ballots(examples), show_neighbors)
        warn_of_no_votes(made.is_cast, "they get no prediction")
        answered = made.answered(min_confidence or 0)
        columns = made.columns(lesson.train, lesson.answers[0], answered=answered)
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        if output:
            job.outputs.write_kept(output, corpus, np.ones(len(documents), bool), extra=table)
        if options["save"]:
            lesson.save(model, options["save"])

    summary = {
        "trained": len(lesson.train.rows),
        "prototypes": len(model.finder) if lesson.options.prototypes else None,
        "documents": len(documents),
        "predicted": int(answered.sum()),
        "abstained": int((made.is_cast & ~answered).sum()),
        "unknown": int((~made.is_cast).sum()),
        "skipped": corpus.skipped,
        "settings": model.describe(),
        "seconds": round(time.perf_counter() - started, 3),
    }
    if as_json:
        print_json(summary)
        return
    if not output:
        _show(documents, table)
    _tell(summary, output, options["save"], lesson)


def _show(documents: "Documents", table: "pa.Table") -> None:
    header, rows = ["id", *table.column_names, "text"], []
    for row, made in enumerate(table.slice(0, _ROWS_SHOWN).to_pylist()):
        answer, certainty, voters = made.values()
        answer = answer if isinstance(answer, float | None) else preview(str(answer), 30)
        names = preview(" ".join(str(voter["id"]) for voter in voters), 24)
        rows.append([preview(str(documents.ids[row].as_py()), 20), answer, certainty, names])
    widths = [
        max(len(str(cell)) for cell in cells) + 3 for cells in zip(header, *rows, strict=False)
    ]
    room = max(shutil.get_terminal_size().columns - sum(widths) - 1, _LEAST_PREVIEW)
    texts = documents.texts[:_ROWS_SHOWN].to_pylist()
    print_table(
        header, [[*row, preview(text, room)] for row, text in zip(rows, texts, strict=True)]
    )


def _tell(summary: dict[str, Any], output: str | None, save: str | None, lesson: "Lesson") -> None:
    lines = settings_lines(summary["settings"], lesson, save)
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
