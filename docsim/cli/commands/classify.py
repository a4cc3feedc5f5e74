"""`docsim classify` and `docsim evaluate`."""

import os
import re
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import click

from docsim.cli.flags import (
    EMBED,
    RERANK,
    Command,
    Function,
    count_option,
    flag,
    flags,
    json_option,
    main_output,
    method_flag,
)
from docsim.cli.terminal import count_of, print_json, print_summary, print_table, say
from docsim.errors import UsageError, preview
from docsim.options import (
    FOLDS,
    READING_OPTIONS,
    SHOWN_NEIGHBORS,
    ClassifyMetric,
    RunOptions,
    require_page_name,
)

if TYPE_CHECKING:
    import pyarrow as pa

    from docsim.classify.results import Evaluation
    from docsim.classify.training_set import TrainingSet
    from docsim.execution.context import RunContext
    from docsim.io import Corpus, Documents, Outputs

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


def _model_flags(command: Function) -> Function:
    """Give a command the options of a model, and those of reading its examples."""
    decorators: list[Any] = [
        flag("regress"),
        click.option(
            "--save",
            metavar="NAME.docsim",
            help="Choose the settings afresh, and save them with TRAIN's documents as an index.",
        ),
        flags("precision", "label_names"),
        flags("k", "weights", "kernel", "bandwidth", "prototypes"),
        method_flag("classify"),
        flags(*EMBED),
        flag("mix", shown="chosen"),
        flags("shingle", "normalize"),
        flag(
            "metric",
            type=click.Choice(get_args(ClassifyMetric)),
            help="The metric between the vectors of --embedding-column.",
        ),
        flags("algorithm", *RERANK, "seed", *READING_OPTIONS, "threads"),
        json_option,
    ]
    for decorate in reversed(decorators):
        command = decorate(command)
    return command


@click.command("classify", cls=Command)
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
@count_option(
    "--show-neighbors",
    SHOWN_NEIGHBORS,
    "List this many of the heaviest voters, or more if it takes more to decide.",
)
@_model_flags
def classify(
    train: str,
    asked: str,
    output: str | None,
    min_confidence: float | None,
    show_neighbors: int,
    save: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Label documents by their nearest labelled neighbours.

    TRAIN is a file, folder or glob of labelled documents, or an index with labels. Settings that
    you leave out are chosen on TRAIN, unless the index has saved them. Without -o, the rows go to
    standard output; a terminal gets a table of the first few.

    \b
    Examples:
      docsim classify tickets.csv new.csv -o routed.csv --precision 0.95
      docsim classify tickets.csv new.csv -o routed.csv --save tickets.docsim
      docsim classify reviews.jsonl new.jsonl --label stars --regress
      docsim classify billing,delivery,returns new.csv --label-names
    """
    from docsim.classify.options import checked_confidence

    checked_confidence(min_confidence, regress=False)
    if min_confidence is not None and "precision" in options:
        raise UsageError("--precision finds a --min-confidence for you. Give one of the two.")
    output = main_output(output, [], as_json=as_json)

    import numpy as np

    from docsim.classify.predictions import explain, warn_of_no_votes
    from docsim.execution.context import RunContext

    with RunContext(RunOptions.of(options)) as context:
        training_set, corpus, outputs = _open_run(
            context, train, asked, options, save, records=[output]
        )
        assert corpus
        checked_confidence(min_confidence, regress=training_set.regress)
        documents, queries = training_set.read_queries(corpus)
        model = training_set.fit().model
        result = explain(
            training_set,
            model,
            queries,
            show_neighbors=show_neighbors,
            min_confidence=min_confidence,
        )
        warn_of_no_votes(result.has_votes, "they get no prediction")
        if output:
            every_row = np.ones(len(documents), bool)
            outputs.write_kept(output, corpus, every_row, extra=result.table)
        if save:
            training_set.save(model, save)

    summary = {
        "trained": len(training_set.train.rows),
        "prototypes": len(model.search) if training_set.options.prototypes else None,
        "documents": len(documents),
        **result.counts(),
        "skipped": corpus.skipped,
        "settings": model.describe(),
        "seconds": context.seconds,
    }
    if as_json:
        print_json(summary)
        return
    if not output:
        _print_predictions(documents, result.table)
    limit = "--precision" if min_confidence is None else "--min-confidence"
    _print_outcome(summary, output, save, training_set, limit)


@click.command("evaluate", cls=Command)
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
@flag("compare")
@flag("folds", type=click.IntRange(min=2))
@_model_flags
def evaluate(
    train: str,
    test: str | None,
    output: str | None,
    suspects: str | None,
    report: str | None,
    save: str | None,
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
    from docsim.classify.options import methods_to_compare

    folds = options.pop("folds", None)
    methods = methods_to_compare(options.pop("compare", None))
    if "-" in (output, suspects, report):
        raise UsageError("The figures go to standard output, so write tables to files.")
    if test and folds:
        raise UsageError("--folds applies to cross-validation. Leave it out, or leave TEST out.")
    require_page_name(report)

    from docsim.classify.evaluation import Evaluator, read_test
    from docsim.execution.context import RunContext

    with RunContext(RunOptions.of(options)) as context:
        training_set, corpus, outputs = _open_run(
            context, train, test, options, save, tables=[output, suspects], report=report
        )
        if suspects and training_set.regress:
            raise UsageError("--suspects applies to classes, not to numbers.")
        tested = None if corpus is None else read_test(training_set, corpus, {})
        evaluator = Evaluator(training_set, tested, folds or FOLDS)
        result = evaluator.evaluate(methods, test or train, context)
        if output:
            outputs.write_table(output, result.to_arrow())
        if suspects:
            outputs.write_table(suspects, result.suspects())
        if report:
            from docsim.report.pages import write_page

            write_page(result, outputs, report)
        if save:
            training_set.save(evaluator.trainer.model, save)

    if as_json:
        print_json(result.summary)
        return
    _print_evaluation(result, _describe_settings(result.summary["settings"], training_set, save))
    written = {"Predictions": output, "Suspects": suspects, "Report": report, "Saved": save}
    for name, path in written.items():
        if path:
            say(f"{name:<13}{path}")


def _open_run(
    context: "RunContext",
    train: str,
    asked: str | None,
    options: dict[str, Any],
    save: str | None,
    *,
    records: Sequence[str | None] = (),
    tables: Sequence[str | None] = (),
    report: str | None = None,
) -> tuple["TrainingSet", "Corpus | None", "Outputs"]:
    """Open both inputs and claim the outputs, and only then read a file of training rows.

    The `asked` rows are a labelled test set, unless `records` names an output for them.
    """
    if train == asked == "-":
        raise UsageError("Standard input cannot be both inputs.")
    from docsim.classify.label_names import reading_of_list
    from docsim.classify.training_set import TrainingSet
    from docsim.index.reading import open_corpus
    from docsim.index.saving import require_room
    from docsim.index.snapshot import is_index, require_outside
    from docsim.io import Paths

    reading, threads = context.options.reading, context.options.threads
    column, is_test = context.options.embedding_column, not records
    given = {name: it for name, it in options.items() if name not in ("regress", *READING_OPTIONS)}
    read_training_set = partial(
        TrainingSet.of, given=given, reading={}, regress=options.get("regress"), afresh=bool(save)
    )
    if save:
        require_room(save)
    # An output inside an index is refused before any index is loaded.
    for folder in filter(None, [save, train if is_index(train) else None]):
        require_outside(folder, [*records, *tables, report])
    training_set = remembered = corpus = None
    if is_index(train):
        training_set = read_training_set(train)
        column, remembered = training_set.options.embedding_column, training_set.remembered
    else:
        source: Any = Paths([train])
        own = reading
        if options.get("label_names") and _is_inline_list(train):
            source, own = train.split(","), {}
        elif options.get("label_names"):
            own = reading_of_list(source, reading)
        examples = open_corpus(source, own, column, threads, labels=True)
        context.add_input(examples)
    if asked is not None:
        corpus = open_corpus(
            Paths([asked]),
            reading,
            column,
            threads,
            labels=is_test,
            companion=remembered is None,
            remembered=remembered,
        )
        context.add_input(corpus, is_main=True)
    outputs = context.claim_outputs(
        records=records, tables=tables, other=[report], adds_columns=True
    )
    training_set = training_set or read_training_set(examples)
    if save:
        training_set.require_savable()
    if asked is None:
        training_set.warn_of_unused(reading, ["text", "id", "label"])
    elif not is_test:
        training_set.warn_of_unused(reading, ["label"])
    return training_set, corpus, outputs


def _is_inline_list(train: str) -> bool:
    """Return whether TRAIN is names with commas between them, and no path, glob or URL."""
    return "," in train and not re.search(r"[*?]|://", train) and not os.path.lexists(train)


def _describe_settings(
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


def _print_predictions(documents: "Documents", table: "pa.Table") -> None:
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


def _print_outcome(
    summary: dict[str, Any],
    output: str | None,
    save: str | None,
    training_set: "TrainingSet",
    limit: str,
) -> None:
    lines = _describe_settings(summary["settings"], training_set, save)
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


def _print_evaluation(result: "Evaluation", settings: dict[str, str]) -> None:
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
