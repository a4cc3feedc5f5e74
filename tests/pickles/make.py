"""Make the pickles that tests/test_pickles.py loads, and note the answers that they gave.

Run it once for a release, in the repository's root and with that release installed:

    python -P tests/pickles/make.py [FOLDER]

The folder is named after the version, unless two releases share one.
Never remake a release's pickles with later code.
"""

import json
import lzma
import pickle
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import scipy.sparse

import docsim
from docsim import lsh
from docsim.neighbors import NeighborIndex

TEXTS = ["My card was declined twice.", "Where is my parcel? Zyzzyva!", "I forgot my password."]
VECTORS = np.random.RandomState(0).normal(size=(40, 6))
SETS = [range(start, start + 20) for start in range(0, 40, 4)]
# An index builds some of its parts at the first search, and those are pickled with it.
WARM_UP = ["The courier is late."]


def examples(lines):
    """Each kind of object that a user can pickle, by name. Writes to the working folder."""
    # Row 11 would tie with row 0 in ridge votes, and rounding in BLAS would then order the two.
    rows = [json.loads(line) for line in [*lines[:11], *lines[12:31]]]
    texts, labels = [row["text"] for row in rows], [row["label"] for row in rows]
    pairs = zip(texts, labels, strict=True)
    copies = [*texts[:8], texts[0], texts[1] + " Thanks."]
    common = sorted({word for text in texts for word in text.lower().split() if word.isalpha()})
    words = dict(zip(common, np.random.RandomState(0).normal(size=(len(common), 4)), strict=True))
    sparse = scipy.sparse.csr_matrix(VECTORS * (VECTORS > 0))

    def classifier(**options):
        return docsim.KNNClassifier(**options).fit(texts, labels)

    def searched(index, **options):
        index.search(WARM_UP, **options)
        return index

    def reloaded(item):
        item.save("saved.docsim")
        return type(item).load("saved.docsim")

    def changed(index):
        index.add([{"id": "new", "text": "A parcel came late.", "label": "delivery"}])
        index.remove([rows[0]["id"]])
        return index

    Path("copies.txt").write_text("\n".join(text.replace("\n", " ") for text in copies), "utf-8")
    keyed = [{"text": text, "key": row % 9, "shop": "a"} for row, text in enumerate(copies)]
    decisions = [(0, 8, False), (2, 3, True)]
    label_sets = [[label, "long"] if len(text) > 80 else [label] for text, label in pairs]
    vectors = [{"text": text, "vector": VECTORS[row].tolist()} for row, text in enumerate(copies)]

    dated = [row | {"year": 2000 + at % 3} for at, row in enumerate(rows)]
    grown = classifier(method="tfidf").partial_fit(TEXTS, labels[:3])

    return {
        "classifier-grown": grown,
        "classifier-of-names": classifier(method="tfidf", label_names=True),
        "classifier-precise": classifier(method="tfidf", precision=0.5),
        "index-columns": searched(
            docsim.Index.build(dated, vectors=words, columns="year"),
            where="year>2000",
            rerank="soft",
        ),
        "duplicates-seen": docsim.dedupe(copies, seen="seen.docsim"),
        "split": docsim.split(copies, sizes={"train": 0.7, "test": 0.3}),
        "sampled": docsim.sample(texts, 3, method="tfidf"),
        "topics": docsim.topics(texts, 3, method="tfidf"),
        "map": docsim.explore(texts, 3, method="tfidf"),
        "classifier": classifier(vectors=words),
        "classifier-loaded": reloaded(classifier(method="tfidf", normalize="loose")),
        "classifier-of-label-sets": docsim.KNNClassifier(method="tfidf").fit(texts, label_sets),
        "classifier-ridge": classifier(method="tfidf", weights="ridge", algorithm="lsh"),
        "index-bm25": searched(docsim.Index.build(rows, method="bm25", vectors=words)),
        "index-bm25-embedding": searched(
            docsim.Index.build(rows, method="bm25+embedding", vectors=words)
        ),
        "index-changed": changed(docsim.Index.build(rows, method="jaccard")),
        "index-loaded": searched(reloaded(docsim.Index.build(rows, vectors=words))),
        "duplicates-of-file": docsim.dedupe("copies.txt", normalize="strict"),
        "duplicates-against": docsim.dedupe(copies, against=texts[:2], method="containment"),
        "duplicates-constrained": docsim.dedupe(keyed, key="key", within="shop"),
        "duplicates-learned": docsim.dedupe(copies, method="learned", decisions=decisions),
        "duplicates-of-vectors": docsim.dedupe(vectors, embedding_column="vector"),
        "trimmed": docsim.trim(copies, unit="words:5"),
        "trimmed-of-file": docsim.trim("copies.txt", unit="line"),
        "question": docsim.review(copies).question,
        "classifier-default-vectors": docsim.KNNClassifier().fit(texts[:4], labels[:4]),
        "classifier-jaccard": classifier(method="jaccard", prototypes=True),
        "classifier-wmd": classifier(method="bow", vectors=words, rerank="wmd"),
        "classifier-of-index": docsim.KNNClassifier().fit(docsim.Index.build(rows, method="tfidf")),
        "classifier-of-vectors": docsim.KNNClassifier().fit(VECTORS, VECTORS[:, 0] > 0),
        "regressor": docsim.KNNRegressor(method="hybrid", vectors=words).fit(
            texts, [len(text) for text in texts]
        ),
        "index-hybrid": searched(docsim.Index.build(rows, vectors=words), rerank="wmd"),
        "index-jaccard": searched(docsim.Index.build(rows, method="jaccard"), algorithm="forest"),
        "hits": docsim.Index.build(rows, method="tfidf").search(TEXTS, k=2),
        **{
            f"neighbors-{algorithm}": NeighborIndex(VECTORS, algorithm=algorithm)
            for algorithm in ("exact", "lsh", "sketch", "forest", "kdtree")
        },
        "neighbors-sparse": NeighborIndex(sparse, metric="jaccard", algorithm="lsh"),
        "neighbors-found": NeighborIndex(VECTORS).search(VECTORS[:2], 3),
        "minhash": lsh.MinHash(8),
        "hyperplane": lsh.Hyperplane(8),
        "learned-hyperplane": lsh.LearnedHyperplane(4).fit(VECTORS),
        "p-stable": lsh.PStable(8, width=2),
        "shifted-grid": lsh.ShiftedGrid(8, width=2),
        "bit-sampling": lsh.BitSampling(8, dimensions=6),
        "unary": lsh.Unary(8, dimensions=6, maximum=3),
        "hash-tables": lsh.HashTables(lsh.Hyperplane(8), VECTORS, bands=lsh.Bands(4, 2)),
        "forest": lsh.Forest(lsh.Hyperplane(64), VECTORS),
        "hash-features": lsh.HashFeatures(lsh.Hyperplane(8)).fit(VECTORS),
        "evaluation": docsim.evaluate(rows[:22], rows[22:], method="tfidf"),
        "duplicates": docsim.dedupe(copies),
        "pairs": docsim.pairs(copies),
        "comparison": docsim.compare(texts[1], copies[-1], vectors=words),
        "stats": docsim.stats(copies),
        "tuning": docsim.tune(copies),
        "tuning-on-clusters": docsim.tune(
            [{"text": text, "cluster": row % 8} for row, text in enumerate(copies)],
            cluster="cluster",
        ),
    }


def answers(item):
    """What a user would ask of an object, as plain values."""
    match item:
        case docsim.KNNClassifier() | docsim.KNNRegressor():
            queries = VECTORS[:3] + 0.1 if hasattr(item, "n_features_in_") else TEXTS
            found = [item.predict(queries), *item.kneighbors(queries, 2), item.explain(queries)]
        case docsim.Index():
            found = [item.search(TEXTS, k=2, rerank=it).to_arrow() for it in (None, "wmd")]
        case NeighborIndex():
            found = [item.search(VECTORS[:3] + 0.1, 2).to_arrow()]
        case lsh.HashTables():
            found = item.candidates(VECTORS[:2], probes=2)
        case lsh.Forest():
            found = item.candidates(VECTORS[:2], 3)
        case lsh.HashFeatures():
            found = [item.transform(VECTORS[:2])]
        case lsh.MinHash():
            found = [item.hash(SETS[:2])]
        case lsh.Family():
            found = [item.hash(VECTORS[:2].round())]
        case docsim.Evaluation():
            found = [item.to_arrow(), item.mistakes(2), item.suspects(), item.confusion]
        case docsim.Topics():
            found = [item.to_arrow(), item.finer.to_arrow(), item.assign(TEXTS).to_arrow()]
        case docsim.Question():
            return [item.a, item.b, item.similarity, item.text_a, list(item.reasons_for)]
        case _:
            found = [item.to_arrow()]
    return [part.tolist() if isinstance(part, np.ndarray) else part.to_pylist() for part in found]


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    folder = Path(__file__).absolute().with_name([*sys.argv[1:], docsim.__version__][0])
    folder.mkdir()
    sample = Path("corpora/sample.jsonl").read_text("utf-8").splitlines()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name, item in examples(sample).items():
            saved = {"pickle": pickle.dumps(item, protocol=4), "answers": answers(item)}
            packed = lzma.compress(pickle.dumps(saved, protocol=4))
            (folder / f"{name}.pickle.xz").write_bytes(packed)
