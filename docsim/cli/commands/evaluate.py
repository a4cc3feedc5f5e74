"""`docsim evaluate`."""

import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from docsim.classify.options import methods_to_compare
from docsim.cli.options.help import SectionedCommand
from docsim.cli.options.predicting import open_job, predicting_options, settings_lines
from docsim.cli.terminal import count_of, print_json, print_table, say, wrapped
from docsim.errors import UsageError, preview
from docsim.options import FOLDS
from docsim.report.options import require_page_name

if TYPE_CHECKING:
    from docsim.classify.results import Evaluation

_SUSPECTS_SHOWN = 10
_TABLES = {
    "classes": "Classes",
    "confusions": "Commonest confusions",
    "coverage": "With --min-confidence",
    "prototypes": "Prototypes after each step, and last all rows",
    "comparison": "Methods",
}


@click.command("evaluate", cls=SectionedCommand)
@click.argument("train")
@click.argument("test", required=False)
@click.option("-o", "--output", metavar="FILE", help="A table of each tested row's prediction.")
@click.option(
    "--suspects", metavar="FILE", help="A table of training labels that are likely wrong."
)
@click.option(
    "--report",
    metavar="FILE.html",
    help="A page with the confusion matrix, and the mistakes beside their neighbours.",
)
@click.option(
    "--compare",
    metavar="METHOD,...|all",
    help="Also score these methods. wmd is one; all is every one but that.",
)
@click.option(
    "--folds",
    type=click.IntRange(min=2),
    metavar="N",
    help=f"Of the cross-validation.  [default: {FOLDS}]",
)
@predicting_options
def command(
    train: str,
    test: str | None,
    output: str | None,
    suspects: str | None,
    report: str | None,
    compare: str | None,
    folds: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Measure how well nearest neighbours predict labels.

    TRAIN is as for classify. Without TEST, it is cross-validated: each fold chooses its own
    settings, and duplicates share a fold.

    \b
    Examples:
      docsim evaluate tickets.csv --suspects to-check.csv --report mistakes.html
      docsim evaluate train.jsonl test.jsonl --compare tfidf,hybrid,wmd
      docsim evaluate tickets.csv --save tickets.docsim
    """
    started, methods = time.perf_counter(), methods_to_compare(compare)
    if "-" in (output, suspects, report):
        raise UsageError("The figures go to standard output, so write tables to files.")
    if test and folds:
        raise UsageError("--folds applies to cross-validation. Leave it out, or leave TEST out.")
    require_page_name(report)

    from docsim.classify.evaluation import Evaluator

    with open_job(train, test, [output, suspects], labels=True, report=report, **options) as job:
        if suspects and job.training_set.regress:
            raise UsageError("--suspects applies to classes, not to numbers.")
        evaluator = Evaluator(job.training_set, job.asked, {}, folds or FOLDS)
        result = evaluator.evaluate(methods, test or train, started)
        if output:
            job.outputs.write_table(output, result.to_arrow())
        if suspects:
            job.outputs.write_table(suspects, result.suspects())
        if report:
            from docsim.report.pages import write_page

            write_page(result, job.outputs, report)
        if save := options["save"]:
            job.training_set.save(evaluator.trainer.model, save)

    if as_json:
        print_json(result.summary)
        return
    _show(result, settings_lines(result.summary["settings"], job.training_set, save))
    written = {"Predictions": output, "Suspects": suspects, "Report": report, "Saved": save}
    for name, path in written.items():
        if path:
            say(f"{name:<13}{path}")


def _show(result: "Evaluation", settings: dict[str, str]) -> None:
    summary = result.summary
    how = f"in {summary['folds']} folds" if summary["folds"] else f"from {summary['trained']:,}"
    tested = f"{count_of(summary['tested'], 'row')}, predicted {how}"
    headline = f"{_figures(summary)} on {tested} ({summary['seconds']:.1f} s)"
    click.echo(wrapped(headline, 2, sys.stdout))
    for name, value in (settings | _notes(summary)).items():
        click.echo(wrapped(f"  {name:<12}{value}", 14, sys.stdout))
    for key, title in _TABLES.items():
        _print_rows(title, summary.get(key) or [])
    suspected = result.suspects().slice(0, _SUSPECTS_SHOWN).drop_columns("neighbors")
    _print_rows("Likely wrong training labels", suspected.to_pylist())


def _figures(scores: dict[str, Any]) -> str:
    if "micro_f1" in scores:
        f1 = f"Micro F1 {scores['micro_f1']:.3f}, macro F1 {scores['macro_f1']:.3f}"
        return f"{f1}, {scores['accuracy']:.1%} exactly right"
    if "accuracy" in scores:
        return f"Accuracy {scores['accuracy']:.1%}, macro F1 {scores['macro_f1']:.3f}"
    explained = "" if scores["r2"] is None else f", R2 {scores['r2']:.3f}"
    return f"Mean absolute error {scores['mae']:.4g}, RMSE {scores['rmse']:.4g}{explained}"


def _notes(summary: dict[str, Any]) -> dict[str, str]:
    notes = {}
    if "calibration_error" in summary:
        notes["Confidence"] = f"calibration error {summary['calibration_error']:.3f}"
    if summary.get("bayes_error"):
        low, high = summary["bayes_error"]
        notes["Bayes error"] = (
            f"about {low:.1%} to {high:.1%} on this representation, if data were unlimited"
        )
    if count := summary["duplicates"]:
        kind = "an earlier row, in the same fold" if summary["folds"] else "a training row"
        notes["Duplicates"] = f"{count_of(count, 'row duplicates', 'rows duplicate')} {kind}"
        if others := summary["without_duplicates"]:
            notes[""] = f"{_figures(others)} on the others"
    if summary.get("suspects"):
        checked = count_of(summary["labels_checked"], "training label")
        notes["Suspects"] = f"{summary['suspects']:,} of {checked}; --suspects FILE lists them"
    return notes


def _print_rows(title: str, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        click.echo()
        cells = [
            [preview(str(it), 60) if isinstance(it, str | list) else it for it in row.values()]
            for row in rows
        ]
        print_table([name.replace("_", " ") for name in rows[0]], cells, title=title)
