"""The time of one prediction from a loaded model, beside scikit-learn's linear classifier."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import docsim
from benchmarks.classify import split, svm
from benchmarks.harness import print_table, run_sections, timed

SETS = [
    ("banking77", 32),
    ("banking77", 128),
    ("r8", 128),
    ("20newsgroups", 128),
    ("sib200-en", 128),
    ("sms-spam", 128),
]
DRAWS, TEXTS, WARM_UP = 3, 200, 50


def milliseconds(calls: Sequence[Callable[..., Any]], texts: list[str], turn: int) -> Any:
    """Each call's median time for one text, as the mean of several draws of texts.

    The calls take turns after every `turn` texts.
    """
    medians = []
    for seed in range(DRAWS):
        drawn = np.random.default_rng(seed).permutation(len(texts))[:TEXTS]
        seconds: list[list[float]] = [[] for _ in calls]
        for start in range(0, len(drawn), turn):
            for call, times in zip(calls, seconds, strict=True):
                times += [timed(partial(call, [texts[it]]))[0] for it in drawn[start:][:turn]]
        medians.append(np.median(seconds, axis=1))
    return 1000 * np.mean(medians, axis=0)


def one_text(data: Path) -> None:
    """Taking turns call by call empties the processor's caches, as other work in a server would."""
    rows = []
    for name, k in SETS:
        train, (texts, _) = split(data, name, "train"), split(data, name, "test")
        peer = svm().fit(*train)
        # In any other order, each call copies it.
        peer[-1].coef_ = np.asfortranarray(peer[-1].coef_)
        with tempfile.TemporaryDirectory() as folder:
            docsim.KNNClassifier(weights="ridge", k=k).fit(*train).save(Path(folder, "model"))
            model = docsim.KNNClassifier.load(Path(folder, "model"))
            for text in train[0][:WARM_UP]:
                peer.predict([text])
                model.explain([text])
            theirs, ours = milliseconds([peer.predict, model.predict], texts, 1)
            others = [(model.predict, 50), (model.predict_proba, 1), (model.explain, 1)]
            pairs = [milliseconds([peer.predict, call], texts, turn) for call, turn in others]
        figures = [theirs, ours, ours / theirs, *(second / first for first, second in pairs)]
        rows.append([name, k, *(f"{it:.2f}" for it in figures)])
    header = ["Set", "k", "TfidfVectorizer + LinearSVC, ms", "docsim, ms", "Ratio"]
    header += ["Ratio in runs of 50 calls", "Ratio of predict_proba", "Ratio of explain"]
    print_table("One text at a time, with ridge votes", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    run_sections(__doc__, {"one": one_text})
