"""The page and the notebook view of `evaluate`, and the confusion matrix that they show."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.classify.metrics import are_right, commonest_confusions
from docsim.classify.results import (
    Evaluation,
    first_suspects,
    is_multilabel,
    precision_curve,
    suspect_table,
    truth_and_answers,
    worst_mistakes,
)
from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.report.cards import CARD_BYTES, card, card_list, fitting, group_button, named, side
from docsim.report.markup import Html, document, isolated, join, shortened, tag
from docsim.report.parts import (
    facts,
    hundredths,
    left_out,
    note,
    section,
    share_curve,
    table,
    tiles,
    wide_table,
)

_MAX_LABELS = 24  # of a confusion matrix
_MAX_MISTAKES, _VIEW_CARDS, _VIEW_CONFUSIONS = 1000, 3, 10
_MAX_VOTERS, _MAX_CLASSES, _MAX_CONFUSIONS = 5, 100, 50
_SUSPECT_BYTES, _SUSPECT_WIDTH = 1_500_000, 600
_MISTAKES, _SUSPECTS = "mistakes", "suspects"  # the page's tabs
_SUSPECTS_TITLE = "Training labels that are likely wrong"
_TEXT_WIDTH, _VOTER_WIDTH, _LABEL_WIDTH = 2000, 240, 32
_CURVE_POINTS = 50
_POINT = (
    "From confidence {min_confidence:g}: {answered:.0%} answered, {precision:.1%} of them right"
)
_HEAT_STEPS = (0, 0.05, 0.2, 0.6)  # shares of a row, for heat1 to heat4 in parts.css
_FULL_COLUMNS = 12  # with more, large counts are abbreviated
_UPRIGHT_COLUMNS, _UPRIGHT_WIDTH = 7, 9  # the column names that fit side by side


class Confusion(NamedTuple):
    """A confusion matrix, cut down to few enough labels to look at.

    Attributes:
        labels: the labels that are shown.
        counts: a row for each true label and a column for each predicted one. If labels are left
            out, a last column counts the predictions of them all.
        all_labels: the number of labels, shown or not.
    """

    labels: list[Any]
    counts: Array
    all_labels: int

    @staticmethod
    def of(evaluation: Evaluation) -> "Confusion":
        """Build an evaluation's matrix. Of too many labels, keep the most often confused."""
        if is_multilabel(evaluation):
            raise UsageError(
                "A confusion matrix needs one label a row, and these rows have lists. The "
                "evaluation's `confusion` has the counts of each label."
            )
        names, (truth, answers) = evaluation.labels, truth_and_answers(evaluation)
        assert names is not None
        size = len(names)
        cells, counts = np.unique((truth * size + answers)[truth != answers], return_counts=True)
        confused = np.stack(np.divmod(cells[np.argsort(-counts, kind="stable")], size), axis=1)
        most_confused_first = list(dict.fromkeys(chain(confused.ravel().tolist(), range(size))))
        shown = sorted(most_confused_first[:_MAX_LABELS])
        places = np.full(size, len(shown))
        places[shown] = range(len(shown))
        matrix = np.zeros((len(shown) + 1,) * 2, np.int64)
        np.add.at(matrix, (places[truth], places[answers]), 1)
        columns = len(shown) + (len(shown) < size)
        return Confusion([names[at].as_py() for at in shown], matrix[:-1, :columns], size)

    @property
    def predictions(self) -> list[Any]:
        """The names of the columns."""
        return [*self.labels, "all others"][: self.counts.shape[1]]

    @property
    def shares(self) -> Array:
        """Each count as a share of its row."""
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True).clip(1))

    @property
    def omission(self) -> str | None:
        """A caption that says how many labels are shown, or None if all are."""
        shown = len(self.labels)
        if shown == self.all_labels:
            return None
        return f"The {shown} most confused of {self.all_labels:,} labels"


def page(result: Evaluation) -> Html:
    """Render the page: scores, confusions, and a card for each mistake and each suspect label."""
    summary, total = result.summary, _count_mistakes(result)
    confusion, has_labels = _confusion(result), result.labels is not None
    ranked = _ranked_confusions(result)
    suspects = fitting(map(_suspect_card, _rows(suspect_table(result))), _SUSPECT_BYTES)
    mistakes = worst_mistakes(result, _MAX_MISTAKES)
    tab = _MISTAKES if suspects else None
    cards = (_card(row, _groups(row, confusion, ranked), tab) for row in _rows(mistakes))
    shown = fitting(cards, CARD_BYTES - sum(len(it.encode()) for it in suspects))
    listed = mistakes.select(["label", "prediction"]).slice(0, len(shown)).to_pylist()
    groups = {group for row in listed for group in _groups(row, confusion, ranked)}
    classes = sorted(summary.get("classes", []), key=lambda row: row["f1"])
    panels = [
        _commonest_confusions(result, ranked, groups),
        section(
            "Labels, hardest first",
            left_out(_MAX_CLASSES, len(classes), "labels", _remedy("--json", "summary")),
            table(classes[:_MAX_CLASSES]),
            classes="tall",
        ),
        confusion and _matrix(confusion, groups),
        _precision_chart(result),
        _method_comparison(result),
    ]
    title = f"Mistakes, {'most confident' if has_labels else 'farthest off'} first"
    remark = join(
        left_out(len(shown), total, "mistakes", _remedy("-o", "mistakes()")),
        note("Long texts are cut short, at an ellipsis.") if shown else note("There are none."),
    )
    score = "Confidence" if has_labels and shown else None
    if suspects:
        remedy = _remedy("--suspects", "suspects()")
        rest = left_out(len(suspects), summary["suspects"], "rows", remedy)
        tabs = [
            (_MISTAKES, f"{title} ({len(shown):,})", remark),
            (_SUSPECTS, f"{_SUSPECTS_TITLE} ({len(suspects):,})", rest),
        ]
        body = section("Rows to check", card_list(shown + suspects, score=score, tabs=tabs))
    else:
        body = section(title, remark, card_list(shown, score=score) if shown else None)
    panel_row = tag("div", "abreast", panels)
    return document("Predictions for", result._source, _overview(result), panel_row, body)


def view(result: Evaluation) -> Html:
    """Render the notebook view: scores, the confusion matrix and the worst mistakes."""
    confusion = _confusion(result)
    cards = [_card(row) for row in worst_mistakes(result, _VIEW_CARDS).to_pylist()]
    remedy = "save_report(path) shows more, and mistakes() lists all."
    rest = left_out(len(cards), _count_mistakes(result), "mistakes", remedy)
    return join(
        _overview(result),
        confusion and _matrix(confusion, ()),
        _commonest_confusions(result, _ranked_confusions(result)[:_VIEW_CONFUSIONS], ()),
        _precision_chart(result),
        _method_comparison(result),
        _suspects(result, _VIEW_CARDS),
        section("The worst mistakes", *cards, rest),
    )


def _confusion(result: Evaluation) -> Confusion | None:
    return None if result.labels is None or is_multilabel(result) else Confusion.of(result)


def _rows(rows: pa.Table) -> Iterator[dict[str, Any]]:
    return (rows.slice(at, 1).to_pylist()[0] for at in range(len(rows)))


def _ranked_confusions(result: Evaluation) -> list[dict[str, Any]]:
    """Return the commonest pairs of a true label and a wrong prediction, with their counts."""
    if result.labels is None:
        return []
    names = result.labels.to_pylist()
    return commonest_confusions(names, *truth_and_answers(result), _MAX_CONFUSIONS)


def _commonest_confusions(
    result: Evaluation, ranked: list[dict[str, Any]], listed: Collection[str]
) -> Html | None:
    """Render the ranked confusions. Each one in `listed` is a button that selects its cards."""
    rows = []
    for at, it in enumerate(ranked):
        count, names = f"{it['count']:,}", (shortened(it[end]) for end in ("label", "prediction"))
        if f"rank{at}" in listed:
            count = group_button(count, f"rank{at}", " taken for ".join(names))
        rows.append(it | {"count": join(count)})
    title = "Labels given in place of others" if is_multilabel(result) else "Commonest confusions"
    return section(title, table(rows), classes="tall confusions")


def _groups(
    row: dict[str, Any], confusion: Confusion | None, ranked: list[dict[str, Any]]
) -> list[str]:
    """Return the names of the matrix's cell and of the ranked confusions that count a mistake."""
    true, given = (
        {*it} if isinstance(it, list) else {it} for it in (row["label"], row["prediction"])
    )
    cell = _cell_of(row, confusion) if confusion else None
    return ([cell] if cell else []) + [
        f"rank{at}"
        for at, it in enumerate(ranked)
        if it["label"] in true - given and it["prediction"] in given - true
    ]


def _suspects(result: Evaluation, most: int) -> Html | None:
    rows, total = first_suspects(result, most), result.summary.get("suspects", 0)
    rest = left_out(len(rows), total, "rows", _remedy("--suspects", "suspects()"))
    return section(_SUSPECTS_TITLE, rest, table(rows))


def _precision_chart(result: Evaluation) -> Html | None:
    points = [] if result.labels is None else precision_curve(result).points(_CURVE_POINTS)
    marks = [(it["answered"], it["precision"], _POINT.format_map(it)) for it in points]
    title = "Precision against the share answered"
    caption = "Answering only the most confident rows. --precision finds a point of such a curve."
    return section(title, note(caption), share_curve(marks, title)) if marks else None


def _remedy(flag: str, member: str) -> str:
    return f"{flag}, or {member} in Python, lists all."


def _method_comparison(result: Evaluation) -> Html | None:
    return section("Methods compared", table(result.summary["comparison"]))


def _count_mistakes(result: Evaluation) -> int:
    truth, answers = truth_and_answers(result)
    return int(np.count_nonzero(~are_right(truth, answers)))


def _overview(result: Evaluation) -> Html:
    summary = result.summary
    if result.labels is None:
        figures = {"mean absolute error": summary["mae"], "RMSE": summary["rmse"]}
        figures["R²"] = summary["r2"]
    else:
        figures = {"accuracy": f"{summary['accuracy']:.1%}", "macro F1": summary["macro_f1"]}
        if is_multilabel(result):
            figures = {
                "exactly right": figures.pop("accuracy"),
                "micro F1": summary["micro_f1"],
                **figures,
            }
        figures["mistakes"] = _count_mistakes(result)
        shares = {name: summary.get(name) for name in ("answered", "precision")}
        figures |= {name: f"{it:.1%}" for name, it in shares.items() if it is not None}
    figures |= {name: summary[name] for name in ("tested", "trained")}
    figures["suspect labels"] = summary.get("suspects") or None
    figures["duplicates"] = summary["duplicates"] or None
    figures["without a vote"] = summary["unknown"] or None
    settings = {"folds": summary["folds"], **summary["settings"]}
    views, rows = settings["views"], settings["chosen_on"]
    blocks = (f"{share:.0%} {view}" if len(views) > 1 else view for view, share in views.items())
    settings["views"] = ", ".join(blocks) or None
    settings["chosen_on"] = f"{rows:,} rows" if rows else None
    return join(tiles(figures), facts(settings))


def _is_crowded(confusion: Confusion) -> bool:
    """Return whether the matrix's column names are too wide to stand side by side."""
    widths = [max(len(shortened(name)), _UPRIGHT_WIDTH) for name in confusion.predictions]
    return sum(widths) > _UPRIGHT_COLUMNS * _UPRIGHT_WIDTH


def _cell_of(row: dict[str, Any], confusion: Confusion) -> str | None:
    """Return the `row-column` name of the cell that counts a mistake, if the matrix has one."""
    labels = confusion.labels
    if row["label"] not in labels:
        return None
    column = labels.index(row["prediction"]) if row["prediction"] in labels else len(labels)
    return f"{labels.index(row['label'])}-{column}"


def _short(count: int) -> str:
    """Write a count in at most four characters, rounded down: 999, 1.2k, 12k, 1.2M."""
    unit, suffix = (10**6, "M") if count >= 10**6 else (1000, "k") if count >= 1000 else (1, "")
    return f"{count // unit if count >= 10 * unit else 10 * count // unit / 10:g}{suffix}"


def _matrix(confusion: Confusion, listed: Collection[str | None]) -> Html | None:
    """Render the confusion matrix. Each cell in `listed` is a button that selects its cards."""
    heats = np.searchsorted(_HEAT_STEPS, confusion.shares)

    def heading(label: Any, scope: str) -> Html:
        name = isolated(label, _LABEL_WIDTH)
        return tag("th", "label", name, scope=scope, title=shortened(label))

    def cell(row: int, column: int) -> Html:
        count = confusion.counts[row, column]
        content = _short(count) if len(columns) > _FULL_COLUMNS else f"{count:,}"
        if (group := f"{row}-{column}") in listed:
            ends = confusion.labels[row], confusion.predictions[column]
            names = (shortened(label, _LABEL_WIDTH) for label in ends)
            content = group_button(content, group, " taken for ".join(names))
        kind = "right" if row == column else "wrong"
        classes = f"{kind} heat{heats[row, column]}" if count else "none"
        return tag("td", classes, content, title=f"{count:,}" if count >= 1000 else None)

    columns = range(len(confusion.predictions))
    head = [tag("th"), *(heading(label, "col") for label in confusion.predictions)]
    body = (
        tag("tr", "", heading(label, "row"), (cell(row, column) for column in columns))
        for row, label in enumerate(confusion.labels)
    )
    classes = "matrix crowded" if _is_crowded(confusion) else "matrix"
    return section(
        "Confusion matrix",
        note(
            confusion.omission and f"{confusion.omission}. ",
            "Rows are true labels and columns predictions.",
            " Choose a count to see its mistakes." if any(listed) else None,
        ),
        wide_table(head, body, classes),
    )


def _card(row: dict[str, Any], groups: Sequence[str] = (), tab: str | None = None) -> Html:
    """Render a mistake: the tested text beside the neighbours that voted."""
    heading = [_label(row["label"]), " taken for ", _label(row["prediction"]), _confidence(row)]
    level = int(hundredths(row.get("confidence") or 0))
    sides = _sides(row, "Tested", _TEXT_WIDTH, _MAX_VOTERS)
    return card(heading, sides, level=level, group=" ".join(groups) or None, tab=tab)


def _suspect_card(row: dict[str, Any]) -> Html:
    """Render a training row whose label is likely wrong, beside its heaviest voter."""
    heading = "Labelled ", _label(row["label"]), ", but likely ", _label(row["prediction"])
    sides = _sides(row | {"neighbors": (row["neighbors"] or [])[:1]}, "Row", _SUSPECT_WIDTH, 1)
    return card([heading, _confidence(row)], sides, tab=_SUSPECTS)


def _confidence(row: dict[str, Any]) -> Html | None:
    if row.get("confidence") is None:
        return None
    return join(" · ", tag("b", "", f"{hundredths(row['confidence']) / 100:.2f}"), " confidence")


def _sides(row: dict[str, Any], role: str, width: int, most: int) -> Html:
    voters = row["neighbors"] or []
    shown = [_voter(voter) for voter in voters[:most]] or [note("No neighbour voted.")]
    own = side(named(role, row["id"]), _text(row.get("text"), width), "first own")
    others = tag("div", "side", shown, left_out(most, len(voters), "listed voters", ""))
    return tag("div", "sides", own, others)


def _voter(voter: dict[str, Any]) -> Html:
    measure = "similarity" if "similarity" in voter else "distance"
    caption = [
        named("Neighbour", voter["id"]),
        " · ",
        _label(voter["label"]),
        f" · {measure} {voter[measure]:.3f} · weight {voter['weight']:.2f}",
    ]
    text = _text(voter.get("text"), _VOTER_WIDTH)
    return tag("div", "voter", tag("div", "caption", caption), text)


def _label(value: Any) -> Html:
    """Render a true or predicted value: a label, a list of labels or a number."""
    if isinstance(value, list):
        first, *others = [_label(label) for label in value] or [tag("i", "", "no label")]
        return join(first, *(join(" + ", label) for label in others))
    if isinstance(value, float):
        value = f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return tag("b", "", isolated(value, classes="name"))


def _text(text: str | None, width: int) -> Html:
    return tag("div", "text", shortened(text, width), dir="auto")
