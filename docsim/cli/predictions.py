"""What `docsim classify` and `docsim evaluate` print for people."""

import shutil
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.terminal import count_of, print_summary, print_table
from docsim.errors import preview

if TYPE_CHECKING:
    import pyarrow as pa

    from docsim.classify.results import Evaluation
    from docsim.classify.training_set import TrainingSet
    from docsim.io import Documents

_ROWS_SHOWN = 20
_MIN_PREVIEW = 20
_SUSPECTS_SHOWN = 10
_CURVE_POINTS = 10
_TABLES = {
    "classes": "Classes",
    "confusions": "Commonest confusions",
    "coverage": "With --min-confidence",
    "precision_curve": "Precision against the share answered",
    "prototypes": "Prototypes after each step, and last all rows",
    "comparison": "Methods",
}


def describe_settings(
    settings: dict[str, Any], training_set: "TrainingSet", save: str | None
) -> dict[str, str]:
    """Return a model's settings in words, each under a heading."""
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
    lines = {
        "Method": f"{method}: {blocks}{rules}",
        "Votes": ", ".join([count_of(settings["k"], "neighbour"), settings["weights"], *details]),
        "Settings": origin,
    }
    if training_set.names:
        lines["Names"] = f"{training_set.names:,} of the examples are the labels' names"
    if "precision" in settings:
        least = settings["min_confidence"]
        outcome = (
            "cannot be promised" if least is None else f"is expected from confidence {least:g}"
        )
        lines["Precision"] = f"{settings['precision']:g} {outcome}"
    return lines


def print_predictions(documents: "Documents", table: "pa.Table") -> None:
    header, rows = ["id", *table.column_names, "text"], []
    for row, columns in enumerate(table.slice(0, _ROWS_SHOWN).to_pylist()):
        answer, certainty, voters = columns.values()
        answer = answer if isinstance(answer, float | None) else preview(str(answer), 30)
        names = preview(
            " ".join(str(it["label" if it["id"] is None else "id"]) for it in voters), 24
        )
        rows.append([preview(str(documents.ids[row].as_py()), 20), answer, certainty, names])
    widths = [
        max(len(str(cell)) for cell in cells) + 3 for cells in zip(header, *rows, strict=False)
    ]
    room = max(shutil.get_terminal_size().columns - sum(widths) - 1, _MIN_PREVIEW)
    texts = documents.texts[:_ROWS_SHOWN].to_pylist()
    print_table(
        header, [[*row, preview(text, room)] for row, text in zip(rows, texts, strict=True)]
    )


def print_outcome(
    summary: dict[str, Any],
    output: str | None,
    save: str | None,
    training_set: "TrainingSet",
    limit: str,
) -> None:
    lines = describe_settings(summary["settings"], training_set, save)
    if limit != "--precision":
        lines.pop("Precision", None)
    if summary["prototypes"]:
        lines["Kept"] = count_of(summary["prototypes"], "prototype")
    if summary["abstained"]:
        lines["Unsure"] = f"{count_of(summary['abstained'], 'row')} under {limit}"
    if output != "-":
        lines["Output"] = output or f"at most {_ROWS_SHOWN} rows are shown; add -o FILE for all"
    if save:
        lines["Saved"] = save
    predicted = f"{summary['predicted']:,} of {count_of(summary['documents'], 'document')}"
    outcome = f"Predicted {predicted} from {count_of(summary['trained'], 'example')}"
    print_summary(outcome, summary["seconds"], lines.items(), width=10, wrap_on=sys.stderr)


def print_evaluation(result: "Evaluation", settings: dict[str, str]) -> None:
    from docsim.classify.results import first_suspects, precision_curve

    summary = result.summary
    how = f"in {summary['folds']} folds" if summary["folds"] else f"from {summary['trained']:,}"
    tested = f"{count_of(summary['tested'], 'row')}, predicted {how}"
    outcome, details = f"{_figures(summary)} on {tested}", settings | _notes(summary)
    print_summary(outcome, summary["seconds"], details.items(), width=12, wrap_on=sys.stdout)
    curve = [] if result.labels is None else precision_curve(result).points(_CURVE_POINTS)
    for key, title in _TABLES.items():
        _print_rows(title, curve if key == "precision_curve" else summary.get(key) or [])
    _print_rows("Likely wrong training labels", first_suspects(result, _SUSPECTS_SHOWN))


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
    if "answered" in summary:
        right = (
            ""
            if summary["precision"] is None
            else f", and {summary['precision']:.1%} of those are right"
        )
        notes["Answered"] = f"{summary['answered']:.1%} of the tested rows{right}"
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
