"""A newcomer's slips get advice, and following it works."""

import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import docsim

ROWS = ["card declined,bank", "card refused,bank", "parcel late,post", "parcel lost,post"]


@pytest.fixture(autouse=True)
def _files(cli):
    Path("a.csv").write_text("\n".join(["text,label", *ROWS]))
    Path("b.csv").write_text("text\nmy parcel\n")


@pytest.mark.parametrize(
    ("command", "code", "ending"),
    [
        ("dedupe a.csv out.csv", 1, "or folder. If it is the output, put -o before it."),
        ("trim a.csv b.csv out/", 1, "or folder. If it is the output, put -o before it."),
        ("dedupe a.csv --text text label -o o.csv", 1, "of --text, repeat --text before it."),
        ("dedupe a.csv --text text,label", 2, "name each on its own with --text."),
        ("dedupe --text text no.csv", 1, "no.csv: no such file or folder."),
        ("dedupe a.csv no.csv -o o.csv", 1, "no.csv: no such file or folder."),
        ("stats a.csv no.csv", 1, "no.csv: no such file or folder."),
        ("link a.csv no.csv", 1, "no.csv: no such file or folder."),
        ("search no.csv card", 1, "no.csv: no such file or folder."),
        ("link a.csv", 2, "Missing argument: give LEFT RIGHT."),
        (
            "link a.csv b.csv o.csv",
            2,
            "-o before an output, and quotes around a text or a name with spaces.",
        ),
        ("compare a b c", 2, "(c). Put quotes around a text or a name with spaces."),
        ("classify b.csv a.csv", 2, "Name it with --label. The labelled file comes first."),
    ],
)
def test_a_misplaced_word_gets_advice_only_where_it_fits(cli, command, code, ending):
    assert cli(*command.split(), code=code).stderr.rstrip().endswith(ending)


def test_a_search_in_the_wrong_order_is_spelled_in_the_right_one(cli):
    advice = cli("search", "lost parcel", "a.csv", code=1).stderr.partition("first: docsim")[2]
    assert json.loads(cli(*shlex.split(advice), "-k", 1).stdout)["id"] == 3


def test_piped_lines_are_classified_by_a_table(cli):
    options = ["--format", "txt", "--method", "tfidf", "-k", 1, "-o", "o.jsonl"]
    cli("classify", "a.csv", "-", *options, stdin="a late parcel\n")
    assert json.loads(Path("o.jsonl").read_text())["prediction"] == "post"


def test_a_link_says_which_of_two_frames_it_means():
    frame = pd.DataFrame({"firm": ["Moss Dairy", "Fern Books"], "city": ["Leeds", "York"]})
    with pytest.warns(docsim.DocsimWarning) as caught:
        docsim.link(frame, frame.rename(columns={"city": "town"}))
    places = {str(it.message).partition(":")[0] for it in caught}
    assert {"the left input", "the right input"} <= places


def test_frames_in_chunks_are_not_offered_as_bad_rows_to_skip():
    with (
        pd.read_csv("a.csv", chunksize=2) as chunks,
        pytest.raises(docsim.UsageError, match="concat"),
    ):
        docsim.dedupe(chunks)


def test_an_iterator_of_rows_that_cannot_be_pickled_gets_advice():
    with pytest.raises(docsim.UsageError, match="Pass a frame, or a list"):
        docsim.dedupe(pd.read_csv("a.csv").itertuples())
