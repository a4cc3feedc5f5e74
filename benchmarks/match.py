"""A `jaccard` index in a running service, one document a call, beside datasketch.

short      texts of 100 bytes, by character 5-shingles
long       texts of 800 bytes, by word 5-shingles
sentences  the mix's sentences, by character 5-shingles

Short and long texts are random runs of film reviews, so new ones have no match. Sentences recur,
so some have many. datasketch gets the same shingles and threshold, 128 permutations, CRC-32 for
its SHA-1, `update_batch`, and one MinHash object that is cleared and reused. Its candidates are
not checked, while docsim scores its own exactly.
"""

import gc
import re
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from datasketch import MinHash, MinHashLSH

from benchmarks.corpora import sentences
from benchmarks.harness import print_table, read_rows, run_sections, timed
from docsim import Index
from docsim.core.arrays import strings_from_buffers, strings_from_list

SIZES = (10_000, 1_000_000)
THRESHOLD, HASHES = 0.7, 128
QUERIES, ADDITIONS, TURN = 2000, 2000, 50
TEXTS = SIZES[1] + QUERIES + ADDITIONS
RUN_BYTES = 50
_WORD = re.compile(rb"[a-z0-9]+")  # the texts are ASCII


@cache
def prose(data: Path) -> np.ndarray:
    text = " ".join(row["text"] for row in read_rows(data, "imdb-100k/docs"))
    return np.frombuffer(re.sub(rb"[^\w ,.'-]+", b" ", text.replace("<br />", " ").encode()), "u1")


def joined_runs(runs: int, data: Path) -> pa.Array:
    """Texts that each join some runs of 50 bytes, from anywhere in the reviews."""
    windows = np.lib.stride_tricks.sliding_window_view(prose(data), RUN_BYTES)
    starts = np.random.default_rng(0).integers(len(windows), size=TEXTS * runs)
    return strings_from_buffers(windows[starts].ravel(), np.arange(TEXTS + 1) * runs * RUN_BYTES)


def real_sentences(data: Path) -> pa.Array:
    return strings_from_list([it for it in sentences(data) if it.isascii()][:TEXTS])


def character_shingles(text: str) -> list[bytes]:
    joined = b" ".join(_WORD.findall(text.lower().encode()))
    return [joined[start : start + 5] for start in range(len(joined) - 4)]


def word_shingles(text: str) -> list[bytes]:
    words = _WORD.findall(text.lower().encode())
    return list(map(b" ".join, zip(*(words[start:] for start in range(5)), strict=False)))


class Peer:
    """datasketch's MinHashLSH of some texts."""

    def __init__(self, texts: list[str], shingles: Callable[[str], Any]) -> None:
        self.shingles, self.sketch = shingles, MinHash(HASHES, hashfunc=zlib.crc32)
        self.index = MinHashLSH(THRESHOLD, HASHES)
        for row, text in enumerate(texts):
            self.index.insert(row, self.sign(text), check_duplication=False)

    def sign(self, text: str) -> MinHash:
        self.sketch.clear()
        self.sketch.update_batch(self.shingles(text))
        return self.sketch

    def matches(self, text: str) -> bool:
        return bool(self.index.query(self.sign(text)))


def matches(index: Index, text: str) -> bool:
    return bool(index.match(text))


def in_turns(calls: Sequence[Callable[[Any], Any]], inputs: Sequence[list[Any]]) -> Any:
    """Each call's microseconds and result for each of its inputs. They take turns in runs."""
    times, results = np.empty((len(calls), len(inputs[0]))), [[] for _ in calls]
    for start in range(0, len(inputs[0]), TURN):
        for which, call in enumerate(calls):
            for place, item in enumerate(inputs[which][start : start + TURN], start):
                before = time.perf_counter()
                result = call(item)
                times[which, place] = time.perf_counter() - before
                results[which].append(result)
    return 1e6 * times, results


def near_copies(indexes: list[Index], seed: int) -> list[list[str]]:
    """For each size, documents from all over its index, each with a word added."""
    chance = np.random.default_rng(seed)
    return [
        [index[f"d{row}"]["text"] + " thanks" for row in chance.choice(size, QUERIES, False)]
        for index, size in zip(indexes, SIZES, strict=True)
    ]


def compare(peer: Peer, pairs: dict[str, list[Index]], new: list[str]) -> list[list[Any]]:
    """The mean times of matching. No query is repeated within a row, lest its buckets be cached."""
    table = []
    for origin, indexes in pairs.items():
        for kind, (small, large) in (("near-copies", near_copies(indexes, 0)), ("new", [new, new])):
            calls = [peer.matches, *(partial(matches, index) for index in indexes)]
            times, results = in_turns(calls, [small, small, large])
            theirs, ours, later = times.mean(axis=1)
            found = " / ".join(f"{np.mean(it):.1%}" for it in results)
            figures = [f"{it:.0f}" for it in (theirs, ours, later)]
            table.append(
                [origin, kind, *figures, f"{ours / theirs:.2f}", f"{later / ours:.2f}", found]
            )
    return table


def serve(pairs: dict[str, list[Index]], new: list[str]) -> list[list[Any]]:
    """The mean time of each step, merges included, while documents are added one at a time."""
    table = []
    for origin, indexes in pairs.items():
        copies = near_copies(indexes, 1)

        def step(index: Index, copies: list[str], number: int) -> list[float]:
            id, text = f"new{number}", new[number]
            calls = [
                partial(matches, index, text),
                partial(index.add, {"id": id, "text": text}),
                lambda: id in index and f"absent{number}" not in index,
                lambda: index.match(copies[number % QUERIES])[:1],
            ]
            return [timed(call)[0] for call in calls]

        steps = [partial(step, *pair) for pair in zip(indexes, copies, strict=True)]
        small, large = 1e6 * np.mean(in_turns(steps, [list(range(ADDITIONS))] * 2)[1], axis=1)
        names = ["`match`, of a new text", "`add`", "`in`, twice", "`match`, and read the hit"]
        for name, first, second in zip(names, small, large, strict=True):
            table.append([origin, name, f"{first:.0f}", f"{second:.0f}", f"{second / first:.2f}"])
    return table


def measure(name: str, make_texts: Callable[[Path], pa.Array], unit: str, data: Path) -> None:
    texts = make_texts(data)
    assert len(texts) == TEXTS
    texts, new = texts[: SIZES[1]], texts[SIZES[1] :].to_pylist()
    rows = pa.table({"id": [f"d{row}" for row in range(len(texts))], "text": texts})
    shingles = word_shingles if unit == "word" else character_shingles
    peer = Peer(texts[: SIZES[0]].to_pylist(), shingles)
    with tempfile.TemporaryDirectory() as folder:
        built = [Index.build(rows[:size], method="jaccard", shingle=f"{unit}:5") for size in SIZES]
        for index in built:
            index.save(Path(folder, str(len(index))))
        pairs = {"built": built, "loaded": [Index.load(Path(folder, str(it))) for it in SIZES]}
        for index in (*built, *pairs["loaded"]):
            first_match, _ = timed(partial(index.match, texts[0].as_py()))
            first_in, _ = timed(partial(index.__contains__, "d0"))
        gc.collect()
        gc.freeze()  # or whichever call meets a collection would pay for datasketch's tables
        matching, steps = compare(peer, pairs, new[:QUERIES]), serve(pairs, new[QUERIES:])
        matching += compare(peer, {"added to": pairs["loaded"]}, new[:QUERIES])
        gc.unfreeze()
    sizes = [f"{size:,}" for size in SIZES]
    header = ["Index", "Queries", f"datasketch, {sizes[0]}", *(f"docsim, {it}" for it in sizes)]
    header += ["docsim / datasketch", "Large / small", "Queries with a hit"]
    print_table(f"Matching {name}, µs", header, matching)
    print_table(
        f"Matching and adding {name}, µs", ["Index", "Step", *sizes, "Large / small"], steps
    )
    print(f"\nAfter loading {sizes[1]}, the first `match` took {first_match:.2f} s, ", end="")
    print(f"and the first `in` {first_in:.2f} s.")


if __name__ == "__main__":
    run_sections(
        __doc__,
        {
            "short": partial(measure, "short texts", partial(joined_runs, 2), "char"),
            "long": partial(measure, "long texts", partial(joined_runs, 16), "word"),
            "sentences": partial(measure, "sentences", real_sentences, "char"),
        },
    )
