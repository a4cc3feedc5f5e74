"""`docsim classify` and `docsim evaluate`."""

import os
import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import click

from docsim.cli.config import print_record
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
from docsim.cli.predictions import (
    describe_settings,
    print_evaluation,
    print_outcome,
    print_predictions,
)
from docsim.cli.terminal import print_json, say
from docsim.errors import UsageError
from docsim.options import (
    FOLDS,
    READING_OPTIONS,
    SHOWN_NEIGHBORS,
    ClassifyMetric,
    RunOptions,
    require_page_name,
)

if TYPE_CHECKING:
    from docsim.classify.training_set import TrainingSet
    from docsim.execution.context import RunContext
    from docsim.io import Corpus, Outputs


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
            outputs.end_with(lambda: training_set.save(model, save))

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
        print_record(summary)
        return
    if not output:
        print_predictions(documents, result.table)
    limit = "--precision" if min_confidence is None else "--min-confidence"
    print_outcome(summary, output, save, training_set, limit)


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
            outputs.end_with(lambda: training_set.save(evaluator.trainer.model, save))

    if as_json:
        print_json(result.summary)
        return
    print_evaluation(result, describe_settings(result.summary["settings"], training_set, save))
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
    from docsim.classify.data import NoLabelColumnError
    from docsim.classify.label_names import reading_of_list
    from docsim.classify.training_set import TrainingSet
    from docsim.index.reading import open_corpus
    from docsim.index.saving import require_room
    from docsim.index.snapshot import is_index, require_outside
    from docsim.io import Paths
    from docsim.io.formats.table import format_of_name
    from docsim.io.inputs import in_few_words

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
        elif own.get("format") == "txt" and format_of_name(train) not in (None, "txt"):
            own = {**own, "format": None}  # lines have no labels, so it is meant for the others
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
    outputs = context.claim_outputs(records=records, tables=tables, other=[report], widened=records)
    try:
        training_set = training_set or read_training_set(examples)
    except NoLabelColumnError as error:
        order = " The labelled file comes first." if asked else ""
        raise UsageError(f"{in_few_words([train])}: {error.args[0]}{order}") from None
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
