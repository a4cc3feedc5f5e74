import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import docsim
from docsim import plot
from docsim.lsh import Bands
from tests.texts import SAMPLE, read_jsonl, words


@pytest.fixture
def ax():
    """Axes that are drawn afterwards, which is when a bad label would fail."""
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()
    assert not pyplot.get_fignums()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_s_curve(ax):
    assert plot.s_curve([Bands(2, 3), Bands(1, 1)], threshold=0.5, ax=ax) is ax
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(1 - (1 - x**2) ** 3)
    assert legend_of(ax) == ["rows 2, bands 3", "rows 1, bands 1", "threshold 0.5"]


def test_s_curve_of_a_tuning_reaches_the_recall_at_its_threshold(ax):
    curve, threshold = plot.s_curve(docsim.tune(SAMPLE), ax=ax).lines
    assert np.interp(threshold.get_xdata()[0], *curve.get_data()) >= 0.98


def test_without_axes_a_figure_is_made():
    pyplot.switch_backend("agg")
    figure = plot.s_curve(Bands(2, 3)).figure
    assert pyplot.get_fignums() == [figure.number]
    pyplot.close(figure)


def test_similarities(ax):
    found = docsim.pairs(
        [words(1, 57), words(1, 100), words(1, 57)], shingle="word:1", threshold=0.5
    )
    bars = plot.similarities(found, ax=ax).patches
    heights = {round(bar.get_x(), 2): bar.get_height() for bar in bars if bar.get_height()}
    assert heights == {0.57: 2, 1: 1}


def test_a_map_keeps_labels_together_and_takes_no_label_for_maths(ax):
    labels = ["_hidden", r"$\nonsense$"]
    rows = [
        {"text": words(row, row + 30, "ab"[row % 2]), "label": labels[row % 2]} for row in range(24)
    ]
    plot.document_map(docsim.Index.build(rows, method="tfidf"), ax=ax)
    assert legend_of(ax) == ["_hidden", r"\$\nonsense\$"]
    points = np.concatenate([dots.get_offsets() for dots in ax.collections])
    nearest = np.linalg.norm(points - points[:, None], axis=2).argsort()[:, 1]
    assert (nearest // 12).tolist() == [0] * 12 + [1] * 12


def test_a_sampled_map_keeps_the_clusters(ax):
    texts = [words(0, 9, f"s{row}x") for row in range(200)] + ["the same"] * 3
    index = docsim.Index.build(texts, method="jaccard")
    plot.document_map(index, by=docsim.dedupe(texts, shingle="word:1", keep="last"), most=8, ax=ax)
    assert [len(dots.get_offsets()) for dots in ax.collections] == [5, 3]
    assert (legend_of(ax), ax.get_title()) == (["202 (3)", "others"], "8 of 203 documents")


@pytest.mark.parametrize("texts", [["alone"], ["same"] * 12, [""] * 12])
def test_a_map_of_next_to_nothing(texts, ax):
    (dots,) = plot.document_map(texts, ax=ax).collections
    assert np.isfinite(dots.get_offsets()).sum() == 2 * len(texts)


def test_flow_joins_each_word_to_its_target(ax):
    comparison = docsim.compare("cat sleeps garden", "garden kitten naps")
    (lines,) = plot.flow(comparison, ax=ax).collections
    words_at = {
        (round(x), round(y, 6)): it.get_text() for it in ax.texts for x, y in [it.get_position()]
    }
    ends = [
        (words_at[0, round(a[1], 6)], words_at[1, round(b[1], 6)])
        for a, *_, b in lines.get_segments()
    ]
    assert ends == [(move.source, move.target) for move in comparison.moves]


def test_confusion(evaluation, ax):
    counts = np.zeros_like(evaluation.confusion)
    for text in plot.confusion(evaluation, ax=ax).texts:
        counts[text.get_position()[::-1]] = int(text.get_text())
    assert counts.tolist() == evaluation.confusion.tolist()
    assert [it.get_text() for it in ax.get_yticklabels()] == evaluation.labels.to_pylist()


def test_precision_curve(ax):
    rows = read_jsonl(SAMPLE)
    summary = (result := docsim.evaluate(rows[:200], rows[200:], precision=0.9)).summary
    curve, dot = plot.precision_curve(result, ax=ax).lines
    assert curve.get_xydata()[-1] == pytest.approx([1, summary["accuracy"]])
    assert dot.get_xydata().tolist() == [[summary["answered"], summary["precision"]]]
    assert np.isclose(curve.get_xydata(), dot.get_xydata()).all(axis=1).any()


def test_wrong_arguments_are_explained():
    for function in (
        plot.s_curve,
        plot.similarities,
        plot.flow,
        plot.confusion,
        plot.precision_curve,
    ):
        with pytest.raises(docsim.UsageError, match=f"{function.__name__} takes .*; got float"):
            function(0.5)
    with pytest.raises(docsim.UsageError, match="each of the 2 documents"):
        plot.document_map(["cat", "dog"], by="ab")
    with pytest.raises(docsim.UsageError, match="seed"):
        plot.document_map(["cat", "dog"], seed=-1)
    with pytest.raises(docsim.UsageError, match="no flow"):
        plot.flow(docsim.compare("", "cat"))
