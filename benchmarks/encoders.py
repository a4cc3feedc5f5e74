"""Sentence encoders. Set PEER_PYTHON to run sentence-transformers in another environment.

speed         speed and vectors beside sentence-transformers
graph         the graph that docsim builds for BERT, beside the model's ONNX export
repeat        a command with an empty cache, and again
translations  tatoeba: the right translation first, and thresholds across languages
models        the choice among small models
thresholds    stsb-en and clough-stevenson: thresholds for dedupe
"""

import json
import os
import random
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.stats import spearmanr

import docsim
from benchmarks.harness import (
    DOCSIM,
    WORK,
    corpus_file,
    print_table,
    read_rows,
    run_process,
    run_sections,
)
from docsim.core.monitor import muted
from docsim.core.resources import thread_count
from docsim.encoders.cache import FOLDER_VARIABLE
from docsim.encoders.encoder import Encoder

ENGLISH = "sentence-transformers/all-MiniLM-L6-v2"
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
EXPORTED = "Xenova/all-MiniLM-L6-v2"  # the English model as an ONNX file
OTHERS = [
    "sentence-transformers/all-MiniLM-L12-v2",
    "sentence-transformers/all-mpnet-base-v2",
    "intfloat/e5-small-v2",
]
LANGUAGES = {"deu": "German", "rus": "Russian", "cmn": "Mandarin"}
THRESHOLDS = (0.75, 0.8, 0.85, 0.9, 0.95)
PEER_BATCH_SIZES = (16, 32, 64)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def least_cosine(a: np.ndarray, b: np.ndarray) -> str:
    return f"{(unit(a.astype(float)) * unit(b.astype(float))).sum(axis=1).min():.6f}"


def sample(data: Path, name: str, count: int) -> list[str]:
    texts = sorted({row["text"] for row in read_rows(data, name)})
    return random.Random(0).sample(texts, count)


def ours(name: str, texts: list[str], threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The least seconds by the clock and of the processor, in as many runs as the peer has."""
    runs = []
    with mock.patch.dict(os.environ, {FOLDER_VARIABLE: "off"}), muted():
        encoder = Encoder.named(name)
        encoder.encode(["Warming up."])
        for _ in PEER_BATCH_SIZES:
            clock, processor = time.perf_counter(), time.process_time()
            vectors = encoder.encode(texts, threads=threads)
            runs.append((time.perf_counter() - clock, time.process_time() - processor))
    return np.min(runs, axis=0), vectors


def peer(name: str, texts: list[str], threads: int) -> tuple[np.ndarray, np.ndarray]:
    source, target = WORK / "encoders-texts.json", WORK / "encoders-vectors.npy"
    source.write_text(json.dumps(texts))
    python = os.environ.get("PEER_PYTHON", sys.executable)
    script = Path(__file__).with_name("peer_sentence_transformers.py")
    run = run_process([python, script, name, source, target, threads, *PEER_BATCH_SIZES])
    return np.loadtxt(run.stdout.splitlines()).min(axis=0), np.load(target)


def speed(data: Path) -> None:
    """With the model loaded and the cache off, on distinct texts."""
    questions, cores = sample(data, "banking77/test", 600), thread_count(None)
    scripts = [it for code in ("de", "ru", "zh") for it in sample(data, f"sib200-{code}/train", 40)]
    rows = []
    for name, what, texts, threads in [
        (ENGLISH, "banking77", questions, 1),
        (ENGLISH, "banking77", questions, cores),
        (ENGLISH, "cranfield", sample(data, "cranfield/docs", 40), cores),
        (MULTILINGUAL, "sib200", scripts, cores),
    ]:
        (mine, vectors), (theirs, expected) = ours(name, texts, threads), peer(name, texts, threads)
        whole = expected.any(axis=1)
        times = f"{mine[0]:.2f}", f"{theirs[0]:.2f}", *(f"{it:.2f}" for it in theirs / mine)
        cosine = least_cosine(vectors[whole], expected[whole])
        rows.append([name.split("/")[1], f"{len(texts):,} of {what}", threads, *times, cosine])
    header = ["Model", "Texts", "Threads", "docsim, s", "sentence-transformers, s", "Speed"]
    print_table("Encoding", [*header, "By processor time", "Least cosine"], rows)


def graph(data: Path) -> None:
    """The same weights, batches and runtime on one thread; only the graph differs."""
    texts = sample(data, "banking77/test", 600)
    (built, vectors), (exported, expected) = (ours(name, texts, 1) for name in (ENGLISH, EXPORTED))
    ratios = (f"{it:.2f}" for it in exported / built)
    row = f"{built[0]:.2f}", f"{exported[0]:.2f}", *ratios, least_cosine(vectors, expected)
    header = ["Built graph, s", "Export, s", "Speed", "By processor time", "Least cosine"]
    print_table("600 of banking77 with all-MiniLM-L6-v2", header, [row])


def repeat(data: Path) -> None:
    """Whole commands, start-up included, with an empty cache and then a full one."""
    source = corpus_file("encoders-cranfield", lambda: sample(data, "cranfield/docs", 1000))
    command = [*DOCSIM, "dedupe", source, "--json"]
    run_process([*command, "--method", "embedding"])  # compiles the kernels
    _ = Encoder.named(ENGLISH).fingerprint  # downloads the model
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            run_process([*command, "--encoder", ENGLISH], environment={FOLDER_VARIABLE: cache})
            for _ in range(2)
        )
    row = f"{first.seconds:.1f}", f"{second.seconds:.1f}", f"{second.seconds / first.seconds:.3f}"
    print_table("Dedupe of 1,000 of cranfield", ["First run, s", "Second, s", "Ratio"], [row])


def translations(data: Path) -> None:
    """Each language's 1,000 sentences are queries among their translations, and the reverse."""
    pairs, encoder, rows = read_rows(data, "tatoeba/pairs"), Encoder.named(MULTILINGUAL), []
    for code, language in LANGUAGES.items():
        own = [pair for pair in pairs if pair["language"] == code]
        english, other = ([pair[side] for pair in own] for side in ("text_a", "text_b"))
        firsts = (
            docsim.Index.build(documents, encoder=MULTILINGUAL).search(queries, k=1).position[:, 0]
            for queries, documents in [(other, english), (english, other)]
        )
        right = [f"{np.mean(first == np.arange(len(own))):.1%}" for first in firsts]
        cosines = unit(encoder.encode(english)) @ unit(encoder.encode(other)).T
        shares = []
        for threshold in THRESHOLDS:
            found = np.count_nonzero(cosines.diagonal() >= threshold)
            precision = found / np.count_nonzero(cosines >= threshold)
            shares.append(f"{precision:.2f}, {found / len(own):.2f}")
        rows.append([language, *right, *shares])
    header = ["Language", "First, into English", "From English", *map(str, THRESHOLDS)]
    print_table("tatoeba: precision and recall of pairs at each threshold", header, rows)


def cosines_of(name: str, pairs: list[dict]) -> np.ndarray:
    encoder = Encoder.named(name)
    a, b = (unit(encoder.encode([row[side] for row in pairs])) for side in ("text_a", "text_b"))
    return (a * b).sum(axis=1)


def rated_pairs(data: Path, split: str) -> list[dict]:
    return [row for row in read_rows(data, "stsb-en/pairs") if row["split"] == split]


def models(data: Path) -> None:
    """How well the cosine orders pairs as people rated them."""
    pairs, rows = random.Random(0).sample(rated_pairs(data, "dev"), 500), []
    for name in (ENGLISH, MULTILINGUAL, *OTHERS):
        try:
            cosines = cosines_of(name, pairs)
        except docsim.UsageError as error:  # sentence-transformers is in another environment
            print(error, file=sys.stderr)
        else:
            rows.append([name, f"{spearmanr(cosines, [row['score'] for row in pairs])[0]:.3f}"])
    print_table("500 pairs of stsb-en's development split", ["Model", "Spearman"], rows)


def thresholds(data: Path) -> None:
    """A duplicate is rated 4 ("mostly equivalent") or more, or is plagiarised.

    Choose on the development split; the others only confirm.
    """
    sets = {f"stsb-en, {split}": rated_pairs(data, split) for split in ("dev", "test")}
    sets["clough-stevenson"] = read_rows(data, "clough-stevenson/pairs")
    rows = []
    for name in (ENGLISH, MULTILINGUAL):
        for title, pairs in sets.items():
            cosines, same = cosines_of(name, pairs), np.array([row["label"] == 1 for row in pairs])
            cells = []
            for found in (cosines >= threshold for threshold in THRESHOLDS):
                shares = [same[found].mean(), found[same].mean()]
                if "score" in pairs[0]:
                    shares.append(np.array([row["score"] < 3 for row in pairs])[found].mean())
                cells.append(", ".join(f"{share:.2f}" for share in shares))
            rows.append([name.split("/")[1], title, *cells])
    title = "Precision, recall, and the share of matches rated below 3"
    print_table(title, ["Model", "Pairs", *map(str, THRESHOLDS)], rows)


if __name__ == "__main__":
    sections = [speed, graph, repeat, translations, models, thresholds]
    run_sections(__doc__, {section.__name__: section for section in sections})
