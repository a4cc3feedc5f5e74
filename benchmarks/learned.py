"""`--method learned` on domains that its model did not see, with answers, and its speed."""

import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score

import docsim
from benchmarks.corpora import short_texts
from benchmarks.harness import (
    DOCSIM,
    ROOT,
    WORK,
    corpus_file,
    mix_file,
    print_table,
    read_texts,
    run_process,
    run_sections,
    timed,
)
from docsim.core.arrays import Array, strings_from_list
from docsim.learned import PairModel, ScoredPairs, score_pairs
from docsim.learned.candidates import NEIGHBORS
from docsim.learned.paging import Pager
from docsim.learned.records import read_records
from training.cache import cached
from training.corpora import DOMAINS, RELATED, TABLES, labelled_set, related_set
from training.examples import SOURCES
from training.model import train

ANSWER_COUNTS = [0, 5, 10, 20, 30, 50, 100]
PROBABILITY_BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]
MEASURES = ["precision", "recall", "F1", "ARI"]


@cache
def _model_without(data: Path, domain: str) -> PairModel:
    return cached(f"without-{domain}", data, SOURCES, partial(train, data, without=domain))


@contextmanager
def held_out(data: Path, domain: str) -> Iterator[list[ScoredPairs]]:
    """Within this, docsim scores one corpus once, by a model trained without a domain."""
    scored: list[ScoredPairs] = []

    def score_once(*texts: Any, **options: Any) -> ScoredPairs:
        if not scored:
            scored.append(score_pairs(*texts, **options, model=_model_without(data, domain)))
        return scored[0]

    with patch("docsim.learned.score_pairs", score_once):
        yield scored
    assert scored, "the shipped model was used"


def _clusters(documents: Any, **options: Any) -> Array:
    return np.asarray(docsim.dedupe(documents, **options).cluster)


def removal_scores(truth: Array, found: Array) -> tuple[float, float, float]:
    """Precision, recall and F1. A removal is right if a true duplicate stays in its cluster."""
    right = len(truth) - len(set(zip(truth.tolist(), found.tolist(), strict=True)))
    removed, removable = (len(truth) - len(np.unique(labels)) for labels in (found, truth))
    return right / max(removed, 1), right / removable, 2 * right / (removed + removable)


def _measures(truth: Array, found: Array) -> list[float]:
    return [*removal_scores(truth, found), adjusted_rand_score(truth, found)]


def print_with_mean(title: str, header: Sequence[str], figures: dict[str, list[float]]) -> None:
    rows = figures | {"mean": np.mean(list(figures.values()), axis=0)}
    print_table(
        title, ["Set", *header], [[name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()]
    )


def quality(data: Path) -> None:
    """Each of the eleven sets as joined text, which is all that most of them have."""
    figures, bins = {}, []
    for name in DOMAINS:
        corpus = labelled_set(data, name)
        with held_out(data, corpus.domain) as scored:
            found = _clusters(corpus.texts, method="learned")
        bins.append(_calibration_bins(scored[0], corpus.labels))
        figures[name] = [
            *_measures(corpus.labels, _clusters(corpus.texts)),
            *_measures(corpus.labels, found),
            np.abs(bins[-1][1] - bins[-1][2]).sum(),
        ]
    header = [f"{method}: {measure}" for method in ("Defaults", "Learned") for measure in MEASURES]
    print_with_mean("Removals in unseen domains", [*header, "Calibration error"], figures)
    shares, predicted, true = np.mean(bins, axis=0)
    table = [
        [f"{low} to {high}", f"{share:.1%}", f"{said / share:.3f}", f"{right / share:.3f}"]
        for low, high, share, said, right in zip(
            PROBABILITY_BINS, PROBABILITY_BINS[1:], shares, predicted, true, strict=False
        )
    ]
    print_table("Calibration", ["Probability", "Pairs", "Mean", "Duplicates"], table)


def tables(data: Path) -> None:
    """Each set that has columns: as joined text, with its columns named, and with no options.

    `noise` is one more column, of words drawn at random.
    """
    table = []
    for name in DOMAINS | TABLES:
        corpus, chance = labelled_set(data, name), random.Random(0)
        if not (fields := corpus.fields):
            continue
        rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
        words = " ".join(corpus.texts).split()
        noisy = [row | {"noise": " ".join(chance.choices(words, k=3))} for row in rows]
        figures = []
        for documents, text in [
            (corpus.texts, None),
            (rows, [*fields]),
            (rows, None),
            (noisy, [*noisy[0]]),
        ]:
            with held_out(data, corpus.domain):
                found = _clusters(documents, method="learned", text=text)
            precision, _, f1 = removal_scores(corpus.labels, found)
            figures.append(f"{f1:.3f} ({precision:.3f})")
        table.append([name, *figures])
    header = ["Set", "Joined text", "Columns named", "No options", "With a column of noise"]
    print_table("Tables: F1 (precision)", header, table)


def _calibration_bins(scored: ScoredPairs, truth: Array) -> Array:
    """For each bin, its pairs, probabilities and duplicates, as shares of all pairs but copies."""
    judged = np.isfinite(scored.log_odds)
    probability = scored.probability[judged]
    is_duplicate = (truth[scored.first] == truth[scored.second])[judged]
    sums = [
        np.histogram(probability, PROBABILITY_BINS, weights=weights)[0]
        for weights in (None, probability, is_duplicate * 1.0)
    ]
    return np.array(sums) / len(probability)


def tuned(data: Path) -> None:
    """`tune` sees all the labels that it is then scored on, so this is the best that it can do."""
    figures = {}
    for name in DOMAINS:
        corpus = labelled_set(data, name)
        rows = [
            {"text": text, "cluster": label}
            for text, label in zip(corpus.texts, corpus.labels.tolist(), strict=True)
        ]
        settings = docsim.tune(rows, cluster="cluster").settings
        assert settings["method"] != "learned", "the shipped model was trained on this set"
        figures[name] = _measures(corpus.labels, _clusters(corpus.texts, **settings))
    print_with_mean("Removals with the settings of tune", MEASURES, figures)


def few_rows(data: Path) -> None:
    """Tiny corpora of random clusters, with up to two rows of each, scored together."""
    figures = {}
    for name in DOMAINS:
        corpus, chance, figures[name] = labelled_set(data, name), random.Random(0), []
        members = [np.flatnonzero(corpus.labels == label) for label in np.unique(corpus.labels)]
        for size, draws in [(3, 60), (30, 10)]:
            truth, found = [], []
            for draw in range(draws):
                clusters = chance.sample(members, size)
                rows = [
                    row for own in clusters for row in chance.sample(list(own), min(len(own), 2))
                ]
                part = corpus.take(rows[:size])
                with held_out(data, part.domain):
                    found.append(_clusters(part.texts, method="learned") + draw * size)
                truth.append(part.labels + draw * len(members))
            figures[name] += removal_scores(np.concatenate(truth), np.concatenate(found))[:2]
    header = [f"{size} rows: {measure}" for size in (3, 30) for measure in MEASURES[:2]]
    print_with_mean("Tiny corpora", header, figures)


def answers(data: Path) -> None:
    """`review` asks one question at a time, and the labels answer."""
    figures = {}
    for name in DOMAINS:
        corpus, figures[name] = labelled_set(data, name), []
        with held_out(data, corpus.domain):
            review = docsim.review(corpus.texts)
            for count in ANSWER_COUNTS:
                while len(review.decisions) < count and (question := review.question):
                    review.answer(corpus.labels[question.a] == corpus.labels[question.b])
                found = _clusters(corpus.texts, method="learned", decisions=review.decisions)
                figures[name].append(removal_scores(corpus.labels, found)[2])
    print_with_mean("F1 by the number of answers", list(map(str, ANSWER_COUNTS)), figures)
    _plot_answers(figures, ROOT / "docs" / "images" / "answers.png")


def _plot_answers(figures: dict[str, list[float]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, values = figure.subplots(), np.array(list(figures.values()))
    lines = axes.plot(ANSWER_COUNTS, values.T, color="0.75", linewidth=1)
    mean = axes.plot(ANSWER_COUNTS, values.mean(axis=0), "o-", linewidth=2)
    axes.legend([*mean, lines[0]], ["Mean", "One set"], loc="lower right", frameon=False)
    axes.set(
        xlabel="Answers", ylabel="F1 of removals", title="Learning from answers in unseen domains"
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def related(data: Path) -> None:
    """Questions with another intent, and posts by another sender, are no duplicates."""
    table = []
    for name in RELATED:
        corpus = related_set(data, name)
        with held_out(data, corpus.domain):
            for method in ("jaccard", "learned"):
                originals = np.asarray(docsim.dedupe(corpus.texts, method=method).duplicate_of)
                is_removed = originals >= 0
                is_wrong = is_removed & (corpus.labels != corpus.labels[originals])
                table.append([name, method, f"{is_removed.mean():.2%}", f"{is_wrong.mean():.2%}"])
    header = ["Set", "Method", "Removed", "For a row of another label"]
    print_table("Related is not duplicate", header, table)


def sample(data: Path) -> None:
    """Fifty random removals from the mix by the shipped model, to be read."""
    texts = read_texts(mix_file(data))
    originals = np.asarray(docsim.dedupe(texts, method="learned").duplicate_of)
    removed = np.flatnonzero(originals >= 0).tolist()
    print(f"\n{len(removed):,} rows are removed.")
    for row in sorted(random.Random(0).sample(removed, 50)):
        print(f"\n{row}: {texts[row]!r}\n{originals[row]}: {texts[originals[row]]!r}")


def candidates(data: Path) -> None:
    """The bounded search, beside a sparse product of all pairs' TF-IDF vectors of 4-grams."""
    corpus = labelled_set(data, "musicbrainz-20k")
    search = partial(read_records, strings_from_list(corpus.texts), pager=Pager(1))
    seconds, records = timed(search, repeats=2)
    rows = records.distinct_rows
    distinct = corpus.take(rows)

    def all_pairs() -> Array:
        vectors = TfidfVectorizer(analyzer="char", ngram_range=(4, 4)).fit_transform(distinct.texts)
        columns, parts = vectors.T.tocsr(), []
        for start in range(0, len(rows), 500):
            scores = (vectors[start : start + 500] @ columns).toarray()
            np.fill_diagonal(scores[:, start:], -1)
            parts.append(np.argpartition(-scores, NEIGHBORS)[:, :NEIGHBORS].copy())
        return np.vstack(parts)

    labels, table = distinct.labels, []
    partners = (np.bincount(labels)[labels] - 1).sum()
    for name, (time, found) in {
        "docsim": (seconds, records.views[0].neighbors.entries),
        "scikit-learn, all pairs": timed(all_pairs),
    }.items():
        recall = ((labels[found] == labels[:, None]) & (found >= 0)).sum() / partners
        table.append([name, f"{time / seconds:.1f}", f"{recall:.4f}"])
    print_table("Candidates", ["Search", "Times ours", "True pairs found"], table)


def speed(data: Path) -> None:
    """Whole processes, raw file to clean file, with the shipped model."""
    music = corpus_file("musicbrainz", lambda: labelled_set(data, "musicbrainz-20k").texts)
    _compare_speeds({"musicbrainz-20k": (music, 3), "the mix": (mix_file(data), 3)})


def growth(data: Path) -> None:
    """The same for sentences of the mix."""
    _compare_speeds({f"{size:,}": (short_texts(data, size), 1) for size in (100_000, 1_000_000)})


def bounded(data: Path) -> None:
    """A million sentences, with and without a bound on memory."""
    compare_bounds({"Sentences": ["dedupe", short_texts(data, 1_000_000), "--method", "learned"]})


def compare_bounds(commands: dict[str, list[Any]], memory: str = "1.5GB") -> None:
    """Run whole processes, file to file, with and without `--memory`, and compare their outputs."""
    table = []
    for name, words in commands.items():
        output, figures, digests = WORK / f"bounded{words[1].suffix}", [], set()
        for bound in ([], ["--memory", memory]):
            run = run_process([*DOCSIM, *words, *bound, "-o", output, "--json"], output=output)
            figures += [f"{run.seconds:.1f}", run.peak_bytes // 10**6]
            digests.add(sha256(output.read_bytes()).digest())
        table.append([name, *figures, "yes" if len(digests) == 1 else "NO"])
    header = ["Corpus", "Seconds", "Peak MB", f"With `--memory {memory}`: seconds", "Peak MB"]
    print_table("Within a bound", [*header, "Same output"], table)


def _compare_speeds(files: dict[str, tuple[Path, int]]) -> None:
    table = []
    for name, (path, repeats) in files.items():
        output = WORK / "learned.jsonl"
        command = [*DOCSIM, "dedupe", path, "-o", output, "--json", "--method"]
        default, learned = (
            run_process([*command, method], repeats=repeats, output=output)
            for method in ("jaccard", "learned")
        )
        figures = (default.seconds, learned.seconds, learned.seconds / default.seconds)
        table.append([name, *(f"{x:.1f}" for x in figures), learned.peak_bytes // 10**6])
    print_table("Speed", ["Corpus", "Defaults, s", "Learned, s", "Ratio", "Peak MB"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    sections = [
        quality,
        tables,
        tuned,
        few_rows,
        answers,
        related,
        sample,
        candidates,
        speed,
        growth,
        bounded,
    ]
    run_sections(__doc__, {section.__name__.replace("_", "-"): section for section in sections})
