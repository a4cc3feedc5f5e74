import json

import docsim
from tests.texts import SAMPLE


def test_a_pipe_counts_as_its_file_does(cli):
    found = json.loads(cli("stats", "-", "--json", stdin=SAMPLE.read_bytes()).stdout)
    assert found == docsim.stats(SAMPLE).summary
    assert found["documents"] == 326


def test_the_table(cli):
    stdin = '{"text": "né à Lyon"}\n{"text": ""}\n{oops\n'
    output = cli("stats", "-", "--on-error", "skip", stdin=stdin).stdout
    lines = [line.split() for line in output.splitlines()]
    assert lines[:3] == [["Documents", "2"], ["Blank", "1"], ["Skipped", "rows", "1"]]
    assert ["characters", *"9" * 9] in lines
    assert "standard error of 0.4%" in output


def test_an_empty_pipe(cli):
    assert cli("stats", "-", stdin="").stdout.split()[:2] == ["Documents", "0"]
