import csv
import json
from pathlib import Path

import pytest
from sklearn.metrics import adjusted_rand_score

from tests.shell import words_of
from tests.texts import SAMPLE, read_jsonl


def test_levels_examples_and_curve(cli):
    output = cli("tune", "-", stdin=SAMPLE.read_bytes()).stdout
    removed = json.loads(cli("dedupe", SAMPLE, "--json").stdout)["removed"]
    assert ["0.70", str(removed)] in [line.split()[:2] for line in output.splitlines()]
    assert "Is the [large] cast iron pan" in output
    assert "Band plan at 0.70" in output


def test_json(cli):
    found = json.loads(cli("tune", SAMPLE, "--thresholds", "1,0.8", "--json").stdout)
    assert [level["threshold"] for level in found["levels"]] == [0.8, 1]
    assert found["levels"][1]["removed"] == 15
    assert found["levels"][1]["examples"][0]["kept_id"] == "t028"
    assert "commas" in cli("tune", SAMPLE, "--thresholds", "high", code=2).stderr


def test_the_printed_command_gives_the_score(cli):
    rows, name = read_jsonl(SAMPLE), "-Bob's $rows.csv"
    truth = [f"group {row['cluster'] // 2}" for row in rows]
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        cells = [(row["text"], group) for row, group in zip(rows, truth, strict=True)]
        csv.writer(file, delimiter="\t").writerows([("what was said", "group"), *cells])
    options = ["--cluster", "group", "--method", "jaccard", "--delimiter", "\t", "--", name]
    lines = cli("tune", *options).stdout.splitlines()
    assert "--delimiter tab" in lines[-1]
    cli(*words_of(lines[-1])[1:], "--clusters", "found.jsonl")
    score = adjusted_rand_score(truth, [row["cluster"] for row in read_jsonl("found.jsonl")])
    assert any(line.startswith(f"  {score:.3f}  by the command") for line in lines)
    assert json.loads(cli("tune", "--json", *options).stdout)["score"] == pytest.approx(score)
