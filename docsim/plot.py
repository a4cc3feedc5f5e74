"""Plots of results. Each draws on `ax`, or else on a new figure, and returns the axes.

They need Matplotlib, which the `notebook` extra installs.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from docsim.classify import results
from docsim.classify.results import Evaluation
from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.duplicates.results import Duplicates, Pairs
from docsim.errors import UsageError, require_count, require_seed
from docsim.explain.comparison import Comparison
from docsim.explain.tuning.results import Tuning
from docsim.index.index import Index, contents_of
from docsim.io.arrow import is_missing
from docsim.lsh.banding import Bands
from docsim.options import SEED
from docsim.report.markup import shortened
from docsim.report.parts import count_hundredths
from docsim.report.views.duplicates import match_noun, similarities_of
from docsim.report.views.evaluation import Confusion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["confusion", "document_map", "flow", "precision_curve", "s_curve", "similarities"]

_GREY = "#9aa0a8"
_COLOURS = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"]  # C7 is a grey
_NAME_WIDTH = 24


def s_curve(
    bands: Bands | Sequence[Bands] | Tuning,
    *,
    threshold: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the chance that LSH proposes a pair, against the pair's similarity.

    Args:
        bands: a `docsim.lsh.Bands`, a list of them, or the result of `tune` for its plan. With
            `Bands` the x-axis is the chance that one hash agrees, which for MinHash is the Jaccard
            similarity.
        threshold: a similarity to mark with a line; for the result of `tune`, by default its own.
        ax: the axes to draw on; by default those of a new figure.
    """
    x = np.linspace(0, 1, 201)
    if isinstance(bands, Tuning):
        curves = {"the plan": bands.chance(x)}
        threshold = bands.settings["threshold"] if threshold is None else threshold
    else:
        plans: Sequence[Any] = bands if isinstance(bands, Sequence) and bands else [bands]
        for plan in plans:
            _require_type(plan, "s_curve", "Bands, a list of them, or the result of tune", Bands)
        curves = {f"rows {it.rows}, bands {it.bands}": it.probability(x) for it in plans}
    ax = _axes(ax)
    for name, chances in curves.items():
        ax.plot(x, chances, label=name)
    ax.set(xlim=(0, 1), ylim=(-0.02, 1.02), xlabel="Similarity", ylabel="Chance of being proposed")
    if threshold is not None:
        _mark_threshold(ax, threshold)
    ax.legend(frameon=False)
    return ax


def similarities(result: Duplicates | Pairs, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of the similarities that were found, in hundredths.

    Args:
        result: the result of `dedupe` or `pairs`.
        ax: the axes to draw on; by default those of a new figure.
    """
    _require_type(result, "similarities", "the result of dedupe or pairs", Duplicates, Pairs)
    threshold = result.summary["threshold"]
    counts = count_hundredths(similarities_of(result), threshold)
    ax = _axes(ax)
    ax.bar(np.array(list(counts)) / 100, list(counts.values()), width=0.009, align="edge")
    _mark_threshold(ax, threshold)
    ax.set(xlabel="Similarity", ylabel=match_noun(result).capitalize())
    ax.set_ylim(0, 1.15 * max(*counts.values(), 1))
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False, loc="upper center")
    return ax


def document_map(
    documents: Any,
    *,
    by: Duplicates | Collection[Any] | None = None,
    most: int = 1000,
    seed: int = SEED,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot documents as points, similar ones together. Distances between groups mean little.

    Args:
        documents: an `Index`, or anything that `Index.build` takes.
        by: what colours the points: a value for each document, or the result of `dedupe` for its
            clusters. By default their labels. The nine commonest values get a colour.
        most: the most documents to draw. A larger corpus is sampled.
        seed: the seed of the sample and of the t-SNE layout.
        ax: the axes to draw on; by default those of a new figure.
    """
    most, seed = require_count("most", most), require_seed(seed)
    index = copy(documents) if isinstance(documents, Index) else Index.build(documents)
    if not len(index):
        raise UsageError("There are no documents to draw.")
    names, groups = _groups(index, by)
    order = np.random.default_rng(seed).permutation(len(index))
    if isinstance(by, Duplicates):  # a fair sample of a large corpus would miss the clusters
        favoured = order[groups[order] >= 0][: most // 2]
        order = np.r_[favoured, order[~np.isin(order, favoured)]]
    rows = np.sort(order[:most])
    points, groups = _lay_out(index, rows, seed), groups[rows]

    ax = _axes(ax, 7.5, 5)
    drawn = {}
    for group in np.unique(groups).tolist():
        colour, size = (_GREY, 14) if group < 0 else (_COLOURS[group], 28)
        style: dict[str, Any] = {"s": size, "color": colour, "alpha": 0.8, "linewidths": 0}
        drawn[group] = ax.scatter(*points[groups == group].T, **style)
    if names:
        listed = sorted(drawn, key=lambda group: group < 0)
        labels = [[*names, "others"][group] for group in listed]
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
        ax.legend([drawn[group] for group in listed], labels, frameon=False, **place)
    if len(rows) < len(index):
        ax.set_title(f"{len(rows):,} of {len(index):,} documents", fontsize="medium")
    ax.set_axis_off()
    return ax


def flow(comparison: Comparison, *, most: int = 20, ax: "Axes | None" = None) -> "Axes":
    """Plot how the words of one text move to those of another under Word Mover's Distance.

    A line's width is the weight that moves, and its colour is the distance.

    Args:
        comparison: the result of `compare`.
        most: the most moves to draw, the costliest first.
        ax: the axes to draw on; by default those of a new figure.
    """
    _require_type(comparison, "flow", "the result of compare", Comparison)
    if comparison.wmd is None:
        raise UsageError(f"These texts have no flow. {' '.join(comparison.notes)}")
    moves = comparison.moves[: require_count("most", most)]
    sides = [list(dict.fromkeys(words)) for words in list(zip(*moves, strict=True))[:2]]
    ax = _axes(ax, 6.4, 1.6 + 0.3 * max(map(len, sides)))
    from matplotlib.collections import LineCollection

    left, right = (
        {word: (place + 0.5) / len(words) for place, word in enumerate(words)} for words in sides
    )
    x = np.linspace(0, 1, 40)
    ease, heaviest = x * x * (3 - 2 * x), max(move.weight for move in moves)
    lines = LineCollection(
        [np.c_[x, left[a] + ease * (right[b] - left[a])] for a, b, *_ in moves],
        linewidths=[0.5 + 7 * move.weight / heaviest for move in moves],
        array=[move.distance for move in moves],
        cmap="viridis",
        clim=(0, 1.5),
        alpha=0.8,
    )
    ax.add_collection(lines)
    for at, align, places in ((-0.03, "right", left), (1.03, "left", right)):
        for word, height in places.items():
            ax.text(at, height, _plain_label(word), ha=align, va="center")
    some = f"; {len(moves)} of {len(comparison.moves)} moves" * (len(comparison.moves) > most)
    ax.set_title(f"Word Mover's Distance {comparison.wmd:.3f}{some}", fontsize="medium")
    ax.set(xlim=(-0.35, 1.35), ylim=(1, 0))
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, label="Distance between the words", aspect=30, extend="max")
    return ax


def confusion(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a confusion matrix, with each cell shaded by its share of the true label's rows.

    Args:
        evaluation: the result of `evaluate`, with one label a row.
        ax: the axes to draw on; by default those of a new figure.
    """
    _require_type(evaluation, "confusion", "the result of evaluate", Evaluation)
    if evaluation.labels is None:
        raise UsageError("A confusion matrix needs classes, and this evaluation is of numbers.")
    matrix = Confusion.of(evaluation)
    size = 2.8 + 0.3 * len(matrix.labels)
    ax, shares = _axes(ax, size, size), matrix.shares
    ax.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1)  # the root brings out rare mistakes
    for row, column in np.argwhere(matrix.counts).tolist():
        colour = "white" if shares[row, column] > 0.35 else "black"
        count = f"{matrix.counts[row, column]:,}"
        ax.text(column, row, count, ha="center", va="center", color=colour, fontsize="small")
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(matrix.predictions)), map(_plain_label, matrix.predictions), **slant)
    ax.set_yticks(range(len(matrix.labels)), map(_plain_label, matrix.labels))
    ax.set(xlabel="Prediction", ylabel="True label")
    if matrix.omission:
        ax.set_title(matrix.omission, fontsize="medium")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def precision_curve(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of answers that are right, against the share of rows that are answered.

    Args:
        evaluation: the result of `evaluate`, of labels. If it had a `precision`, a dot marks what
            that gave.
        ax: the axes to draw on; by default those of a new figure.
    """
    _require_type(evaluation, "precision_curve", "the result of evaluate", Evaluation)
    if evaluation.labels is None:
        raise UsageError("A precision curve needs classes, and this evaluation is of numbers.")
    curve, summary, ax = results.precision_curve(evaluation), evaluation.summary, _axes(ax)
    ax.plot(curve.shares, curve.precisions)
    if summary.get("precision") is not None:
        asked = f"precision={summary['settings']['precision']:g}"
        ax.plot(summary["answered"], summary["precision"], "o", label=asked)
        ax.legend(frameon=False)
    ax.set(xlim=(0, 1.02), xlabel="Share of rows answered", ylabel="Share of answers right")
    return ax


def _lay_out(index: Index, rows: Array, seed: int) -> Array:
    """Return a point for some documents of an index, as `explore` would place them alone."""
    from docsim.exploring.corpus import CorpusGraph
    from docsim.exploring.layout import lay_out
    from docsim.exploring.topics import TopicModel

    with muted():
        contents = contents_of(index) if len(rows) == len(index) else contents_of(index).take(rows)
        contents = (
            contents if contents.method.kind == "vectors" else contents.variant(method="tfidf")
        )
        assert contents.vectors
        if not contents.vectors.fitted[1].is_nonzero().any():
            return np.zeros((len(rows), 2))
        return lay_out(TopicModel.of(CorpusGraph.of(contents, seed), None))


def _groups(index: Index, by: Any) -> tuple[list[str], Array]:
    """Return the names of the coloured groups, and each document's group or -1."""
    values = index.labels if by is None else by.cluster if isinstance(by, Duplicates) else by
    if values is None:
        return [], np.zeros(len(index), np.int64)
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(index):
        raise UsageError(f"by must have one value for each of the {len(index):,} documents.")
    values = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
    counts = Counter(value for value in values if not is_missing(value)).most_common(len(_COLOURS))
    if isinstance(by, Duplicates):
        counts = [(cluster, size) for cluster, size in counts if size > 1]
        names = [f"{_plain_label(_cluster_id(by, cluster))} ({size:,})" for cluster, size in counts]
    else:
        names = [_plain_label(value) for value, _ in counts]
    places = {value: place for place, (value, _) in enumerate(counts)}
    return names, np.array([places.get(value, -1) for value in values])


def _cluster_id(result: Duplicates, cluster: int) -> Any:
    """Return the id of a cluster's kept row, or of its first row if a reference is kept."""
    rows = np.flatnonzero(result.cluster == cluster)
    return result.ids[int(rows[result.kept[rows].argmax()])].as_py()


def _axes(ax: "Axes | None", width: float = 6.4, height: float = 3.6) -> "Axes":
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need Matplotlib; install docsim's notebook extra.") from None
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _mark_threshold(ax: "Axes", threshold: float) -> None:
    ax.axvline(threshold, color=_GREY, linestyle="--", label=f"threshold {threshold:g}")


def _plain_label(value: Any) -> str:
    """Shorten a user's value, and escape the dollar signs that Matplotlib takes for maths."""
    return shortened(value, _NAME_WIDTH).replace("$", r"\$")


def _require_type(value: object, plot: str, expected: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise UsageError(f"{plot} takes {expected}; got {type(value).__name__}.")
