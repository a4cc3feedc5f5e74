"""Containment and exact copies: planted test questions, speed, crowds and memory.

PEER_PYTHON names the interpreter that has datatrove, if that is not this one.
"""

import json
import os
import random
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from benchmarks import corpora
from benchmarks.harness import (
    DOCSIM,
    WORK,
    Run,
    corpus_file,
    mix_file,
    print_table,
    read_rows,
    read_texts,
    run_process,
    run_sections,
)
from docsim.core.resources import thread_count
from tests.texts import words

CLEAN = WORK / "containment-clean.jsonl"
CONTAINMENT = ["--method", "containment"]
PLANTED = 300


def dedupe(corpus: Path, *options: object, repeats: int = 1) -> Run:
    command = [*DOCSIM, "dedupe", corpus, "-o", CLEAN, "--json", *options]
    return run_process(command, repeats=repeats, output=CLEAN)


def texts_of(data: Path, name: str) -> list[str]:
    return [row["text"] for row in read_rows(data, name)]


def questions_file(data: Path) -> Path:
    return corpus_file("gsm8k-test", lambda: texts_of(data, "gsm8k/test"))


def runs_of_13(text: str) -> Iterator[tuple[str, ...]]:
    tokens = re.findall(r"[^\W_]+", text.lower())
    return zip(*(tokens[start:] for start in range(13)), strict=False)


def by_13_grams(rows: list[str], tests: list[str]) -> list[bool]:
    """The yardstick: whether each row shares a run of 13 words with a test question."""
    known = {run for text in tests for run in runs_of_13(text)}
    return [not known.isdisjoint(runs_of_13(text)) for text in rows]


def plant(data: Path) -> tuple[list[str], list[str]]:
    """Rows that hold a test question, each in three ways, and rows with nothing planted."""
    chance, train = random.Random(0), texts_of(data, "gsm8k/train")
    posts = texts_of(data, "20newsgroups/test")
    chance.shuffle(posts)
    planted = []
    questions = chance.sample(texts_of(data, "gsm8k/test"), PLANTED)
    for question, post in zip(questions, posts, strict=False):
        edited, middle = question.split(), post.find(" ", len(post) // 2)
        edited[chance.randrange(len(edited))] = "something"
        planted += [f"{post[:middle]} {it} {post[middle:]}" for it in (question, " ".join(edited))]
        planted.append(f"{question} {chance.choice(train)}")
    return planted, train + posts[PLANTED:]


def contamination(data: Path) -> None:
    import docsim

    planted, clean = plant(data)
    rows, tests = planted + clean, texts_of(data, "gsm8k/test")
    with warnings.catch_warnings(action="ignore"):
        hits = {
            "`--against`, no other option": ~docsim.dedupe(rows, against=tests).kept,
            "Any shared run of 13 words": by_13_grams(rows, tests),
            "`--method containment`": ~docsim.dedupe(
                rows, against=tests, method="containment"
            ).kept,
        }
    table = [
        [name, sum(hit[: len(planted)]), sum(hit[len(planted) :])] for name, hit in hits.items()
    ]
    header = ["Rule", f"Found of {len(planted)}", f"Hit of {len(clean):,} clean rows"]
    print_table("Planted test questions", header, table)


def speed(data: Path) -> None:
    mix = mix_file(data)
    options = {
        "No options": [],
        "`--method exact`": ["--method", "exact"],
        "Containment against gsm8k's test set": [*CONTAINMENT, "--against", questions_file(data)],
        "Containment within the mix": CONTAINMENT,
    }
    rounds = [[dedupe(mix, *own) for own in options.values()] for _ in range(4)]  # interleaved
    runs = [min(own, key=lambda run: run.seconds) for own in zip(*rounds, strict=True)]
    rows = [
        [
            name,
            f"{json.loads(run.stdout)['removed']:,}",
            f"{run.seconds:.2f}",
            f"{run.seconds / runs[0].seconds:.2f}",
            f"{run.peak_bytes / 1e6:,.0f}",
        ]
        for name, run in zip(options, runs, strict=True)
    ]
    print_table("The mix", ["Run", "Removed", "Seconds", "Times no options", "Peak MB"], rows)


def datatrove(data: Path) -> None:
    """Both tools get every core and the same shards. The planted rows show that both do find."""
    cores, test, work = thread_count(None), questions_file(data), WORK / "decontamination"
    corpus = corpus_file("mix-planted", lambda: read_texts(mix_file(data)) + plant(data)[0])
    shards, python = corpora.sharded(corpus, 4 * cores), os.environ.get("PEER_PYTHON")
    peer = [python or sys.executable, "-m", "benchmarks.peer_decontamination"]
    rounds = []
    for _ in range(2):
        shutil.rmtree(work, ignore_errors=True)  # or datatrove would skip its finished tasks
        theirs = run_process([*peer, shards, test, work, cores])
        rounds.append((dedupe(shards, *CONTAINMENT, "--against", test), theirs))
    ours, theirs = (min(own, key=lambda run: run.seconds) for own in zip(*rounds, strict=True))
    kept = sum(path.read_bytes().count(b"\n") for path in (work / "clean").iterdir())
    shutil.rmtree(work)
    summary = json.loads(ours.stdout)
    rows = [
        [name, removed, f"{run.seconds:.2f}", f"{run.seconds / ours.seconds:.1f}"]
        for name, removed, run in (
            ("docsim", summary["removed"], ours),
            ("datatrove, 13-grams", summary["documents"] - kept, theirs),
        )
    ]
    header = ["Tool", "Removed", "Seconds", "Times ours"]
    print_table("The mix and the planted rows, against gsm8k's test set", header, rows)


def crowds(_data: Path) -> None:
    def own_words() -> Iterator[str]:
        return (f"{words(0, 119)} {words(0, 49, f'r{row}x')}" for row in range(corpora.CROWD))

    def footers() -> Iterator[str]:
        """Every second text is little more than the footer, and so matches all the long ones."""
        for row in range(corpora.CROWD):
            yield f"{words(0, 0 if row % 2 else 279, f'r{row}x')} {words(0, 59)}"

    cases = {
        "Copies of a notice": corpora.notices("end"),
        "The same with distinct last words": corpora.notices("end{}"),
        "One template plus own words": corpus_file("templates-own-words", own_words),
        "A footer in long texts, and nearly alone": corpus_file("footers", footers),
    }
    baseline, rows = dedupe(corpora.unrelated(200), *CONTAINMENT, repeats=2).seconds, []
    for name, crowd in cases.items():
        for linkage in ("direct", "connected"):
            run = dedupe(crowd, *CONTAINMENT, "--linkage", linkage)
            kept = json.loads(run.stdout)["kept"]
            rows.append(
                [name, linkage, f"{kept:,}", f"{run.seconds:.2f}", f"{run.seconds / baseline:.1f}"]
            )
    header = ["50,000 texts", "Linkage", "Kept", "Seconds", "Times unrelated texts"]
    print_table("Crowds under containment", header, rows)


def memory(data: Path) -> None:
    sizes, rows = (mix_file(data), corpora.recombined(data, 10)), []
    for name, options in {
        "`--method exact`": ["--method", "exact"],
        "Containment against gsm8k's test set": [*CONTAINMENT, "--against", questions_file(data)],
    }.items():
        runs = (dedupe(corpus, *options, "--memory", "1GB") for corpus in sizes)
        rows.append([name, *(f"{run.peak_bytes / 1e6:,.0f}" for run in runs)])
    CLEAN.unlink()
    print_table("Peak MB with `--memory 1GB`", ["Run", "The mix", "Ten times its size"], rows)


if __name__ == "__main__":
    sections = [contamination, speed, datatrove, crowds, memory]
    run_sections(__doc__, {section.__name__: section for section in sections})
