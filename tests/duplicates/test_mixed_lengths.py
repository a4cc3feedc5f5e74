"""Inputs that differ in their `auto` shingle are named, and shards of one corpus are not."""

import json
import os
import random
import re
import threading
import warnings

import pytest

import docsim
from docsim.duplicates.safety import mixed_lengths
from tests.clusters import dask_cluster
from tests.texts import read_jsonl, write_jsonl

SHORT, LONG = (5, 60), (110, 160)


def texts(count, lengths, seed=0):
    chance = random.Random(f"{seed}{lengths}")
    return [
        " ".join(f"w{it}" for it in chance.choices(range(10**6), k=chance.randint(*lengths)))
        for _ in range(count)
    ]


def series(folder, stem, count, rows, lengths):
    return [
        write_jsonl(folder / f"{stem}-{at:03}.jsonl", texts(rows, lengths, at))
        for at in range(count)
    ]


def run(documents, **options):
    """A run's summary, and its warnings about the shingle."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = docsim.dedupe(documents, **options).summary
    return summary, [str(it.message) for it in caught if "different shingles" in str(it.message)]


@pytest.fixture
def both(tmp_path):
    notes = write_jsonl(tmp_path / "notes.jsonl", texts(40, SHORT))
    return [notes, write_jsonl(tmp_path / "essays.jsonl", texts(30, LONG))]


def test_either_order_keeps_its_choice_and_warns(cli, monkeypatch):
    monkeypatch.setattr("docsim.text.hashes.AUTO_SAMPLE", 40)
    files = [write_jsonl("notes.jsonl", texts(40, SHORT)), write_jsonl("b.jsonl", texts(40, LONG))]
    for order, chosen in ((files, "char:5"), (files[::-1], "word:5")):
        done = cli("dedupe", *order, "--json")
        assert json.loads(done.stdout)["shingle"] == chosen
        assert re.search(f"char:5 for notes.jsonl.*word:5 for b.jsonl.*uses {chosen}", done.stderr)
        for advice in re.search("set --shingle to (.*) or (.*)\\.", done.stderr).groups():
            assert cli("dedupe", *order, "--shingle", advice, "--json").stderr == ""


def test_only_the_side_that_decides_is_checked(both):
    (message,) = run(["a b c"], against=both)[1]
    assert message.startswith("The files of `against=`")
    assert run(both, against=["a b c"])[1] == []


def test_one_input_is_not_read_again(both, monkeypatch):
    monkeypatch.delattr(mixed_lengths, "warn_of_mixed_lengths")
    assert run(both[0])[0]["shingle"] == "char:5"


def test_small_shards_of_one_corpus_raise_no_alarm(tmp_path):
    assert run(series(tmp_path, "even", 30, 20, (60, 139)))[1] == []
    shards = series(tmp_path, "part", 30, 20, LONG)
    write_jsonl(shards[0], texts(20, SHORT))
    assert run(shards)[1] == []
    few = [write_jsonl(tmp_path / f"{it[0]}.jsonl", texts(3, it)) for it in (SHORT, LONG)]
    assert run(few)[1] == []


def test_a_file_among_many_tiny_shards_is_found_by_reading_a_few(tmp_path, monkeypatch):
    read, lengths = [], mixed_lengths._lengths_until_clear
    monkeypatch.setattr(
        mixed_lengths, "_lengths_until_clear", lambda *it: read.append(1) or lengths(*it)
    )
    monkeypatch.setattr(mixed_lengths, "_MIN_TEXTS", 200)
    shards = series(tmp_path, "a", 50, 5, SHORT) + series(tmp_path, "z", 50, 5, SHORT)
    shards.insert(17, write_jsonl(tmp_path / "essays.jsonl", texts(200, LONG)))
    (message,) = run(shards)[1]
    assert re.search(
        r"char:5 for \S*a-000.jsonl and 99 more.*word:5 for \S*essays.jsonl\.", message
    )
    assert 3 <= len(read) <= mixed_lengths.MAX_INPUTS_READ
    assert run(shards[::-1])[1] == [message]


def test_two_shards_of_one_series_may_differ(tmp_path):
    shards = series(tmp_path, "part", 2, 30, SHORT)
    write_jsonl(shards[1], texts(30, LONG))
    assert len(run([*shards, write_jsonl(tmp_path / "empty.jsonl", [])])[1]) == 1


@pytest.mark.integration
def test_dask_says_the_same_and_bad_rows_count_once(both, tmp_path):
    both[1].write_text("broken\n" + both[1].read_text())
    summary, messages = run(both, on_error="skip")
    assert (summary["skipped"], len(messages)) == (1, 1)
    with dask_cluster(tmp_path, 1) as client:
        remote, said = run(both, on_error="skip", scheduler=client)
    assert (remote | {"seconds": 0}, said) == (summary | {"seconds": 0}, messages)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipes_lose_no_row(both, cli):
    pipes = ["one.jsonl", "two.jsonl"]

    def feed():
        for name, file in zip(pipes, both, strict=True):
            with open(name, "wb") as pipe:  # noqa: PTH123
                pipe.write(file.read_bytes())

    for name in pipes:
        os.mkfifo(name)
    threading.Thread(target=feed, daemon=True).start()
    assert "different shingles" in cli("dedupe", *pipes, "-o", "out.jsonl").stderr
    assert read_jsonl("out.jsonl") == [row for file in both for row in read_jsonl(file)]
