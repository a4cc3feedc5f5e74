import json
import select
import subprocess
import sys

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.duplicates import stream
from docsim.text.hashes import Shingle
from tests.texts import SAMPLE, words, write_jsonl


def admit(filters, texts):
    return filters.admit(strings_from_list(texts), Shingle("word", 1), 1, 2)


@pytest.mark.parametrize("shared", [80, 60])
def test_rows_go_as_often_as_the_curve_says(shared):
    filters = stream.BandFilters(stream.plan_stream_bands(0.8, 0.99), 10**7)
    own = (100 - shared) // 2
    stems = [f"p{pair}w" for pair in range(1000)]
    assert admit(filters, [words(0, 99 - own, stem) for stem in stems]).all()
    removed = 1 - admit(filters, [words(own, 99, stem) for stem in stems]).mean()
    chance = filters.bands.probability(shared / 100)
    assert removed == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 1000))


def test_false_alarms_at_capacity_are_as_stated(monkeypatch):
    monkeypatch.setattr(stream, "FALSE_ALARMS", 0.05)
    filters = stream.BandFilters(stream.plan_stream_bands(0.8, 0.99), 8 * 10**6)
    admit(filters, [f"old{row}" for row in range(filters.capacity)])
    removed = 1 - admit(filters, [f"new{row}" for row in range(2000)]).mean()
    assert 0.03 < removed < 0.07


def test_the_command_says_what_it_cannot_do(cli):
    texts = ["red kite", "", "🙂", "", "Red kite!", "🚲", "🙂"]
    result = cli("dedupe", write_jsonl("in.jsonl", texts), "--stream")
    kept = [json.loads(line)["text"] for line in result.stdout.splitlines()]
    assert kept == ["red kite", "", "🙂", "", "🚲"]
    assert "cannot verify or name matches" in result.stderr
    assert "99.0% at 0.70" in result.stderr


def test_passing_the_capacity_is_told_once(cli):
    result = cli("dedupe", SAMPLE, SAMPLE.with_name("new.jsonl"), "--stream", "--memory", "40kB")
    assert result.stderr.count("Past the capacity") == 1


@pytest.mark.parametrize(
    "option",
    [("--clusters", "c.csv"), ("--keep", "last"), ("--against", SAMPLE), ("--method", "bow")],
)
def test_options_that_need_matches_are_refused(cli, option):
    assert "--stream" in cli("dedupe", SAMPLE, "--stream", *option, code=2).stderr


def test_rows_leave_while_the_pipe_is_still_open():
    command = [sys.executable, "-m", "docsim", "dedupe", "-", "--stream"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        for sent in (["red kite"], ["red kite", "blue heron"]):
            process.stdin.write(b"".join(b'{"text": "%s"}\n' % text.encode() for text in sent))
            assert select.select([process.stdout], [], [], 120)[0]
            assert json.loads(process.stdout.readline())["text"] == sent[-1]
    assert process.returncode == 0
