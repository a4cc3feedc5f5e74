"""Make the folders that tests/index/test_releases.py opens, and note the answers that they gave.

Run it once for a release, in the repository's root and with that release installed:

    python -P tests/index/make_saved.py [FOLDER]

The folder, within tests/index/releases, is named after the version, unless two releases share one.
Never remake a release's folders with later code.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import docsim

QUERIES = ["My card was declined twice.", "Where is my parcel?", "I forgot my password."]
WORDS = {"card": [1, 0, 0], "refund": [1, 0, 1], "parcel": [0, 1, 0], "password": [0, 1, 1]}
ORDERS = [
    {"id": "a", "text": "Two oak chairs for the hall", "shop": "north", "order": 1},
    {"id": "b", "text": "A pine table with six legs", "shop": "south", "order": 2},
    {"id": "c", "text": "Two oak chairs for the hall", "shop": "north", "order": 3},
    {"id": "d", "text": "Two oak chairs for the hall", "shop": "south", "order": 4},
    {"id": "e", "text": "One lamp, its shade green", "shop": "south", "order": 2},
    {"id": "f", "text": "Curtains of blue linen", "shop": "north", "order": 6},
]
BATCHES = ORDERS[:3], ORDERS[3:5], [ORDERS[5], *({**it, "id": it["id"] * 2} for it in ORDERS[3:5])]
SEEN_OPTIONS = {"key": "order", "within": "shop", "conflicts": "check"}
COLUMNS = {"year": [2020, None, 2024], "price": [1.5, 2, None], "new": [True, False, None]}
COLUMNS |= {"städte": ["Köln", None, ""]}


def make(folder, rows):
    texts, labels = [row["text"] for row in rows], [row["label"] for row in rows]
    options = {"vectors": WORDS}
    if docsim.__version__ != "0.1.0":
        options |= {"precision": 0.6, "label_names": True}
        rows = [
            row | {name: it[at % 3] for name, it in COLUMNS.items()} for at, row in enumerate(rows)
        ]
        index = docsim.Index.build(rows[:6], method="jaccard", columns=list(COLUMNS))
        for batch in ([], rows[6:8]):  # the second is a segment of its own
            index.add(batch)
            index.save(folder / "columns.docsim")
        for batch in BATCHES[:2]:
            docsim.dedupe(batch, seen=folder / "seen.docsim", **SEEN_OPTIONS)
    docsim.KNNClassifier(**options).fit(texts, labels).save(folder / "classifier.docsim")


def answers(path):
    """What a user would ask of a saved folder, as plain values. A `seen` index is changed."""
    index = docsim.Index.load(path)
    found = {"ids": index.ids.to_pylist(), "texts": index.texts.to_pylist()}
    found["hits"] = index.search(QUERIES, k=2).to_arrow().to_pylist()
    if path.stem == "classifier":
        model = docsim.KNNClassifier.load(path)
        found["explained"] = model.explain(QUERIES).to_pylist()
        found["probabilities"] = model.predict_proba(QUERIES).tolist()
        found["options"] = {k: v for k, v in model.get_params().items() if k != "vectors"}
    elif path.stem == "columns":
        found["documents"] = [index[id] for id in found["ids"]]
        where = ["year>2020", "städte!=Köln"]
        found["where"] = index.search(QUERIES, where=where).to_arrow().to_pylist()
    else:  # a batch that it has seen, and a new one that matches by text and by key
        runs = (docsim.dedupe(batch, seen=path, **SEEN_OPTIONS) for batch in BATCHES[1:])
        found["runs"] = [[run.to_arrow().to_pylist(), run.summary["kept"]] for run in runs]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    folder = Path(__file__).with_name("releases") / [*sys.argv[1:], docsim.__version__][0]
    folder.mkdir(parents=True)
    lines = Path("corpora/sample.jsonl").read_text("utf-8").splitlines()
    # Row 11 would tie with row 0 in ridge votes, and rounding in BLAS would then order the two.
    make(folder, [json.loads(line) for line in [*lines[:11], *lines[12:41]]])
    with tempfile.TemporaryDirectory() as scratch:
        for path in folder.glob("*.docsim"):
            (path / "writer.lock").unlink(missing_ok=True)
            found = answers(shutil.copytree(path, Path(scratch, path.name)))
            path.with_suffix(".json").write_text(json.dumps(found) + "\n")
