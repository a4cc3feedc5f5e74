"""Accuracy, calibration and time of nearest-neighbour prediction, beside scikit-learn."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MultiLabelBinarizer
from sklearn.svm import LinearSVC

import docsim
from benchmarks.harness import print_table, read_rows, run_sections, timed
from docsim.classify.metrics import calibration_error
from docsim.encoders.encoder import Encoder

SETS = ["bbcsport", "wmd-twitter", "r8", "20newsgroups", "banking77", "sib200-ru", "sib200-zh"]
FURTHER_SETS = ["sms-spam", "sib200-en", "sib200-de", "sib200-el"]
# The default pattern takes a whole Chinese clause for a word, and drops words of one letter.
TOKEN = r"[\u4e00-\u9fff]|[^\W_\u4e00-\u9fff]+"
# Sato, Yamada and Kashima (2022), with 300-dimensional word2vec. Only r8 has the same split.
PUBLISHED_WMD_ERROR = {"r8": 4.0, "bbcsport": 5.1, "wmd-twitter": 29.6}

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
ENGLISH_SETS = [
    "banking77",
    "sib200-en",
    "wmd-twitter",
    "sms-spam",
    "bbcsport",
    "r8",
    "20newsgroups",
]
# Encoding these whole would take most of an hour on one core.
SAMPLES = {"r8": {"train": 1500, "test": 600}, "20newsgroups": {"train": 800, "test": 400}}
INVERSE_PENALTIES = (0.1, 1, 3, 10, 30, 100, 1000)
FEW, DRAWS = 10, 5


def split(data: Path, name: str, part: str) -> tuple[list[str], Any]:
    rows = read_rows(data, f"{name}/{part}")
    return [row["text"] for row in rows], np.array([row["label"] for row in rows])


def sampled_split(data: Path, name: str, part: str) -> tuple[Any, Any]:
    texts, labels = split(data, name, part)
    size = SAMPLES.get(name, {}).get(part)
    rows = np.sort(np.random.default_rng(0).permutation(len(texts))[:size])
    return np.array(texts, object)[rows], labels[rows]


def few_of_each(labels: Any, seed: int, count: int = FEW) -> Any:
    order = np.random.default_rng(seed).permutation(len(labels))
    return np.sort(np.concatenate([order[labels[order] == it][:count] for it in np.unique(labels)]))


def svm(**tokens: str) -> Any:
    return make_pipeline(TfidfVectorizer(sublinear_tf=True, **tokens), LinearSVC())


def accuracy_table(data: Path, names: list[str], title: str) -> None:
    rows, figures = [], []
    for name in names:
        train, (texts, labels) = split(data, name, "train"), split(data, name, "test")
        knn = make_pipeline(TfidfVectorizer(), KNeighborsClassifier(metric="cosine"))
        peers = [
            100 * peer.fit(*train).score(texts, labels) for peer in (knn, svm(token_pattern=TOKEN))
        ]
        model = docsim.KNNClassifier().fit(*train)
        chances = model.predict_proba(texts)
        is_right = model.classes_[chances.argmax(axis=1)] == labels
        figures.append([*peers, 100 * is_right.mean()])
        error, chosen = calibration_error(is_right, chances.max(axis=1)), model.settings_
        votes = f"{chosen['weights']}, k = {chosen['k']}"
        rows.append([name, *(f"{it:.1f}" for it in figures[-1]), f"{error:.3f}", votes])
    rows.append(["mean", *(f"{it:.1f}" for it in np.mean(figures, axis=0)), "", ""])
    header = ["Set", "scikit-learn kNN", "LinearSVC", "docsim", "Calibration error", "Chosen"]
    print_table(f"{title}: test accuracy, %", header, rows)


def encoder_figures(data: Path, name: str, draws: int = DRAWS) -> list[float]:
    """The peer's accuracy and ours, with all rows and then with a few of each label."""
    (texts, labels), (new, truth) = (sampled_split(data, name, it) for it in ("train", "test"))
    vectors, new_vectors = (Encoder.named(ENCODER).encode(list(it)) for it in (texts, new))
    figures = []
    for subsets in ([slice(None)], [few_of_each(labels, seed) for seed in range(draws)]):
        peers, ours = [], []
        for rows in subsets:
            models = (LogisticRegression(C=it, max_iter=1000) for it in INVERSE_PENALTIES)
            peers.append(
                [it.fit(vectors[rows], labels[rows]).score(new_vectors, truth) for it in models]
            )
            model = docsim.KNNClassifier(encoder=ENCODER).fit(texts[rows], labels[rows])
            ours.append(model.score(new, truth))
        # The peer gets the C that is best on the test rows, which no choice of C could beat.
        figures += [100 * np.mean(peers, axis=0).max(), 100 * np.mean(ours)]
    return figures


def encoder(data: Path) -> None:
    figures = {name: encoder_figures(data, name) for name in ENGLISH_SETS}
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    # Its 30 rows say so little that the draws differ by several points.
    figures["wmd-twitter, 40 draws"] = encoder_figures(data, "wmd-twitter", 40)
    header = [
        "Set",
        "All rows: logistic regression",
        "docsim",
        f"{FEW} a label: logistic regression",
        "docsim",
    ]
    rows = [[name, *(f"{it:.1f}" for it in row)] for name, row in figures.items()]
    print_table("With a sentence encoder: test accuracy, %", header, rows)


def unfamiliar(data: Path) -> None:
    """Whether confidence tells the rows of untaught labels, and of another set, from the rest."""
    (texts, labels), (new, truth) = (
        sampled_split(data, "banking77", it) for it in ("train", "test")
    )
    foreign, names, rows = split(data, "sib200-en", "test")[0], np.unique(labels), []
    for title, name in {"Default": None, "With the encoder": ENCODER}.items():
        figures = []
        for seed in range(3):
            untaught = np.random.default_rng(seed).permutation(names)[: len(names) // 5]
            taught, is_known = ~np.isin(labels, untaught), ~np.isin(truth, untaught)
            model = docsim.KNNClassifier(encoder=name).fit(texts[taught], labels[taught])
            chances = model.predict_proba(new)
            confidence, is_right = chances.max(axis=1), model.classes_[chances.argmax(1)] == truth
            groups = (
                confidence[is_known],
                confidence[~is_known],
                model.predict_proba(foreign).max(1),
            )
            error = calibration_error(is_right[is_known], confidence[is_known])
            figures.append(
                [roc_auc_score(is_known, confidence), error, *(np.mean(it >= 0.8) for it in groups)]
            )
        rows.append([title, *(f"{it:.3f}" for it in np.mean(figures, axis=0))])
    header = ["Vectors", "AUROC", "Calibration error", "Answered: taught", "Untaught", "Other set"]
    print_table("banking77 without a fifth of its labels", header, rows)


def label_lists(data: Path) -> None:
    stories = [
        it for it in read_rows(data, "reuters21578/docs") if it["topics"] and it["text"].strip()
    ]
    parts = [[it for it in stories if it["lewissplit"] == part] for part in ("TRAIN", "TEST")]
    texts, new = ([it["text"] for it in part] for part in parts)
    binarizer = MultiLabelBinarizer().fit(it["topics"] for it in stories)
    labels, truth = (binarizer.transform(it["topics"] for it in part) for part in parts)
    peer = make_pipeline(TfidfVectorizer(sublinear_tf=True), OneVsRestClassifier(LinearSVC()))
    taught, scores = labels.any(axis=0), np.full(truth.shape, -np.inf)
    scores[:, taught] = peer.fit(texts, labels[:, taught]).decision_function(new)
    model = docsim.KNNClassifier().fit(texts, labels)
    predictions = {
        "LinearSVC for each label": (scores > 0) | (scores == scores.max(axis=1, keepdims=True)),
        "docsim": model.predict(new),
    }
    rows, occurs = [], np.flatnonzero(taught & truth.any(axis=0))
    for name, predicted in predictions.items():
        is_right = (predicted == truth).all(axis=1)
        micro, macro = (
            f1_score(truth, predicted, average="micro"),
            f1_score(truth, predicted, labels=occurs, average="macro"),
        )
        rows.append([name, *(f"{100 * it:.1f}" for it in (micro, macro, is_right.mean())), ""])
    confidence = np.nan_to_num(model.explain(new)["confidence"].to_numpy())
    rows[-1][-1] = f"{calibration_error(is_right, confidence):.3f}"
    title = f"Reuters-21578: {len(texts):,} stories to learn from, {len(new):,} to label, %"
    print_table(
        title, ["Model", "Micro F1", "Macro F1", "Exactly right", "Calibration error"], rows
    )


def speed(data: Path) -> None:
    train, (texts, _) = split(data, "20newsgroups", "train"), split(data, "20newsgroups", "test")
    models = {"TfidfVectorizer + LinearSVC": svm, "docsim.KNNClassifier": docsim.KNNClassifier}
    rows, baseline = [], None
    for name, make in models.items():
        make().fit(train[0][::40], train[1][::40]).predict(texts[:10])  # imports and kernels
        fitting, model = timed(lambda make=make: make().fit(*train))
        predicting, _ = timed(lambda model=model: model.predict(texts))
        total = fitting + predicting
        baseline = baseline or total
        rows.append([name, *(f"{it:.1f}" for it in (fitting, predicting, total, total / baseline))])
    print_table("Seconds on 20newsgroups", ["Model", "Fit", "Predict", "Both", "Ratio"], rows)


def methods(data: Path) -> None:
    """Parzen votes under every method, since WMD cannot have ridge weights."""
    common = {"weights": "parzen", "stop_words": "english"}
    columns = {name: {"method": name} for name in ("bow", "tfidf", "embedding", "hybrid")}
    columns["WMD"] = {"method": "hybrid", "rerank": "wmd", "candidates": "all"}
    columns["WMD, TF-IDF weights"] = columns["WMD"] | {"word_weights": "tfidf"}
    rows = []
    for name, published in PUBLISHED_WMD_ERROR.items():
        train, test = split(data, name, "train"), split(data, name, "test")
        models = (docsim.KNNClassifier(**common, **options) for options in columns.values())
        errors = [100 - 100 * model.fit(*train).score(*test) for model in models]
        rows.append([name, *(f"{error:.1f}" for error in errors), published])
    print_table("kNN test error, %", ["Set", *columns, "Published WMD"], rows)


def prototypes(data: Path) -> None:
    rows = []
    for name in ("bbcsport", "r8", "sms-spam"):
        files = (data / name / f"{part}.jsonl.gz" for part in ("train", "test"))
        *_, kept, everything = docsim.evaluate(*files, prototypes=True).summary["prototypes"]
        accuracies = (f"{100 * it['accuracy']:.1f}" for it in (everything, kept))
        rows.append([name, everything["size"], kept["size"], *accuracies])
    header = ["Set", "Rows", "Prototypes", "Accuracy of all, %", "Of prototypes, %"]
    print_table("STOLP", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    run_sections(
        __doc__,
        {
            "accuracy": lambda data: accuracy_table(data, SETS, "Default settings"),
            "further": lambda data: accuracy_table(data, FURTHER_SETS, "Further sets"),
            "encoder": encoder,
            "unfamiliar": unfamiliar,
            "lists": label_lists,
            "speed": speed,
            "methods": methods,
            "prototypes": prototypes,
        },
    )
