"""The classifier with wrong labels, with a promised precision, and with labels' names."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

import docsim
from benchmarks.classify import ENCODER, TOKEN, few_of_each, sampled_split, split, svm
from benchmarks.harness import print_table, run_sections

SETS = ["banking77", "r8", "20newsgroups", "sms-spam", "wmd-twitter", "sib200-en"]
DRAWS = 3
WRONG = 0.05
PRECISIONS = (0.9, 0.95, 0.99)
INVERSE_PENALTIES = (3, 30)


def with_wrong_labels(labels: Any, seed: int) -> Any:
    """Give a random 5% of the rows another label, any of which is equally likely."""
    chance, (names, classes) = np.random.default_rng(seed), np.unique(labels, return_inverse=True)
    rows = chance.permutation(len(labels))[: round(WRONG * len(labels))]
    classes[rows] += chance.integers(1, len(names), len(rows))
    return names[classes % len(names)]


def means(draws: list[Any]) -> list[str]:
    return [f"{100 * it:.1f}" for it in np.mean(draws, axis=0)]


def wrong_labels(data: Path) -> None:
    rows = []
    for name in SETS:
        (texts, labels), test, draws = split(data, name, "train"), split(data, name, "test"), []
        for seed in range(DRAWS):
            models = (svm(token_pattern=TOKEN).set_params(linearsvc__C=it) for it in (0.3, 1))
            models = [*models, docsim.KNNClassifier(seed=seed)]
            given = labels, with_wrong_labels(labels, seed)
            draws.append([[it.fit(texts, y).score(*test) for y in given] for it in models])
        *peers, ours = np.mean(draws, axis=0)
        rows.append([name, *means([[*np.max(peers, axis=0), *ours, ours[0] - ours[1]]])])
    header = ["Set", "LinearSVC: clean", "5% wrong", "docsim: clean", "5% wrong", "Loss"]
    print_table("Test accuracy, %", header, rows)


def suspects(data: Path) -> None:
    """The share of planted errors among as many of the first suspects as were planted."""
    from cleanlab.rank import get_label_quality_scores

    rows = []
    for name in ("banking77", "r8", "sms-spam"):
        (texts, labels), draws = split(data, name, "train"), []
        features = TfidfVectorizer(sublinear_tf=True, ngram_range=(1, 2), min_df=2)
        matrix = features.fit_transform(texts)
        for seed in range(DRAWS):
            given = with_wrong_labels(labels, seed)
            is_planted, classes = given != labels, np.unique(given, return_inverse=True)[1]
            order = np.random.default_rng(seed).permutation(len(texts))
            folds = [(np.setdiff1d(order, order[it::5]), order[it::5]) for it in range(5)]
            models = [(LogisticRegression(C=it, max_iter=300), matrix) for it in INVERSE_PENALTIES]
            peers = []
            for model, X in [*models, (docsim.KNNClassifier(), texts)]:
                chances = cross_val_predict(model, X, classes, cv=folds, method="predict_proba")
                for method in ("self_confidence", "normalized_margin"):
                    scores = get_label_quality_scores(classes, chances, method=method)
                    peers.append(is_planted[np.argsort(scores)[: is_planted.sum()]].mean())
            found = docsim.evaluate((texts, given), (texts[:1], given[:1])).suspects()
            listed = is_planted[found["id"].to_numpy()]
            first = listed[: is_planted.sum()].sum() / is_planted.sum()
            draws.append([*peers, first, listed.mean(), listed.sum() / is_planted.sum()])
        *peers, first, precision, recall = np.mean(draws, axis=0)
        figures = [max(peers[:-2]), max(peers[-2:]), first, precision, recall]
        rows.append([name, is_planted.sum(), *means([figures])])
    header = ["Set", "Planted", "cleanlab: logistic regression", "cleanlab: docsim's probabilities"]
    print_table("Suspects, %", [*header, "docsim", "Whole list: precision", "Recall"], rows)


def precision(data: Path) -> None:
    """Each draw trains on nine tenths of the training rows."""
    splits = {name: [split(data, name, it) for it in ("train", "test")] for name in SETS}
    # Its test rows are later than its training rows. Dealt out at random, they are alike.
    texts, labels = map(
        np.concatenate,
        zip(*((np.array(X, object), y) for X, y in splits["20newsgroups"]), strict=True),
    )
    parts = np.split(
        np.random.default_rng(0).permutation(len(texts)), [len(splits["20newsgroups"][0][0])]
    )
    splits["20newsgroups, split at random"] = [(texts[it], labels[it]) for it in parts]
    rows = []
    for name, ((texts, labels), (new, truth)) in splits.items():
        counts = np.zeros((len(PRECISIONS), 2))
        for seed in range(DRAWS):
            some = np.sort(np.random.default_rng(seed).permutation(len(texts))[len(texts) // 10 :])
            for place, wanted in enumerate(PRECISIONS):
                model = docsim.KNNClassifier(precision=wanted, seed=seed)
                answers = model.fit([texts[it] for it in some], labels[some]).predict(new)
                counts[place] += np.sum(answers == truth), sum(it is not None for it in answers)
        cells = [
            f"{100 * right / answered:.1f} ({100 * answered / DRAWS / len(new):.0f})"
            if answered
            else "none"
            for right, answered in counts
        ]
        rows.append([name, *cells])
    print_table("Test precision (share answered), %", ["Set", *map(str, PRECISIONS)], rows)


def names(data: Path) -> None:
    rows = []
    for name in ("banking77", "20newsgroups", "sib200-en", "bbcsport"):
        (texts, labels), test = (sampled_split(data, name, it) for it in ("train", "test"))
        figures = []
        for encoder in (None, ENCODER):
            plain, named = (
                docsim.KNNClassifier(encoder=encoder, label_names=it) for it in (False, True)
            )
            figures.append(named.fit(np.unique(labels)).score(*test))
            draws = [few_of_each(labels, seed, 2) for seed in range(DRAWS)]
            for model in (plain, named):
                figures.append(
                    np.mean([model.fit(texts[it], labels[it]).score(*test) for it in draws])
                )
        rows.append([name, *means([figures])])
    header = ["Set", "Names alone", "2 rows a label", "Both", "Encoder: names", "2 rows", "Both"]
    print_table("Test accuracy, %", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    sections = {"wrong": wrong_labels, "suspects": suspects, "precision": precision, "names": names}
    run_sections(__doc__, sections)
