"""Save and pickle some models for tests/classify/test_old_models.py, and note their answers.

Run it once for a release, in the repository's root and with that release installed:

    python -P tests/classify/make_models.py VERSION-COMMIT

Never remake a release's models with later code.
"""

import json
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import docsim

WORDS = {"kır": [1, 0, 0], "kir": [0, 1, 0], "parcel": [0, 1, 1], "card": [1, 0, 1]}
QUERIES = ["My card was declined!!! 😡", "kır", "KIR parcel?", "😍", "İnce kir", "Lovely weather."]


def encoder(texts):
    return [[1 + text.count(letter) for letter in "acdpı"] for text in texts]


def models():
    """Fitted models by name, on texts with symbols and with both Turkish i's."""
    lines = Path("corpora/sample.jsonl").read_text("utf-8").splitlines()[:30]
    rows = [json.loads(line) for line in lines]
    ends = ["😡!", "kır 😍", "İnce kir?", "ILIK"]
    texts = [f"{row['text'][:60]} {ends[at % 4]}" for at, row in enumerate(rows)]
    labels = [row["label"] for row in rows]

    def classifier(size=30, labels=labels, **options):
        return docsim.KNNClassifier(**options).fit(texts[:size], labels[:size])

    return {
        "chosen": classifier(vectors=WORDS),
        "few": classifier(16, vectors=WORDS),
        "encoder": classifier(encoder=encoder),
        "encoder-few": classifier(16, encoder=encoder),
        "ridge-few": classifier(16, method="tfidf", weights="ridge", stop_words=["ılık"]),
        "prototypes": classifier(vectors=WORDS, prototypes=True),
        "labels-like-lists": classifier(labels=[f'["{it}"]' for it in labels], method="jaccard"),
        "regressor": docsim.KNNRegressor(vectors=WORDS).fit(texts, [len(it) for it in labels]),
    }


def answers(model):
    return [model.predict(QUERIES).tolist(), model.explain(QUERIES).to_pylist()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    archive = Path(__file__).with_name(f"models-{sys.argv[1]}")
    assert not Path(f"{archive}.tar.xz").exists()
    with tempfile.TemporaryDirectory() as folder:
        for name, model in models().items():
            model.save(Path(folder, f"{name}.docsim"))
            Path(folder, f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
            Path(folder, f"{name}.json").write_text(json.dumps(answers(model)))
        shutil.make_archive(str(archive), "xztar", folder, owner="root", group="root")
