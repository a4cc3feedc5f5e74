import csv
import json
from pathlib import Path

import pytest

from docsim.cli.commands import classify
from tests.classify.tickets import TOPICS, ticket_rows
from tests.texts import SAMPLE, read_jsonl, write_jsonl

TFIDF = ("--method", "tfidf")


@pytest.fixture
def files(cli):
    return write_jsonl("train.jsonl", ticket_rows(45)), write_jsonl("new.jsonl", ticket_rows(9, 1))


def test_the_sample_is_classified_with_no_flags(cli):
    new = SAMPLE.with_name("new.jsonl")
    result = cli("classify", SAMPLE, new)
    rows = list(map(json.loads, result.stdout.splitlines()))
    assert sum(row["prediction"] == row["label"] for row in rows) >= 21
    for line, written in zip(new.read_text().splitlines(), result.stdout.splitlines(), strict=True):
        assert written.startswith(line[:-1])
    assert list(rows[0])[3:] == ["prediction", "confidence", "neighbors"]
    assert list(rows[0]["neighbors"][0]) == ["id", "label", "similarity", "weight"]
    assert "chosen by leave-one-out" in result.stderr


def test_unsure_and_unknown_rows_get_no_prediction(cli):
    write_jsonl("train.jsonl", [{"text": "red kite", "label": 7}, {"text": "red gull", "label": 8}])
    write_jsonl("new.jsonl", ["kite", "red", "qqq", None])
    arguments = "train.jsonl", "new.jsonl", *TFIDF, "--min-confidence", 0.9
    summary = json.loads(cli("classify", *arguments, "-o", "out.jsonl", "--json").stdout)
    answers = [(row["prediction"], row["confidence"]) for row in read_jsonl("out.jsonl")]
    assert answers == [(7, 1), (None, 0.5), (None, None), (None, None)]
    assert [summary[name] for name in ("predicted", "abstained", "unknown")] == [1, 1, 2]


def test_wmd_gives_an_unknown_word_no_votes(cli):
    Path("vectors.txt").write_text("cat 1 0\nkitten 0.8 0.6\ncar 0 1\n")
    write_jsonl(
        "train.jsonl", [{"text": "kitten", "label": "zoo"}, {"text": "car", "label": "auto"}]
    )
    write_jsonl("new.jsonl", ["cat", "qqq"])
    options = "--vectors", "vectors.txt", "--rerank", "wmd", "-k", 2, "--weights", "uniform"
    result = cli("classify", "train.jsonl", "new.jsonl", *options)
    cat, unknown = (
        json.loads(line, parse_constant=pytest.fail) for line in result.stdout.splitlines()
    )
    assert (cat["prediction"], cat["neighbors"][0]["distance"]) == ("zoo", 0.632456)
    assert (unknown["prediction"], unknown["neighbors"]) == (None, [])
    assert "no known word" in result.stderr


def test_numbers_are_predicted_from_csv(cli):
    Path("train.csv").write_text("text,stars\ngood fun,5\ngood cast,4\nbad,1\nnot rated,\n")
    Path("new.csv").write_text("body\ngood\n")
    options = "--text", "text", "--label", "stars", "--regress", "--weights", "uniform", *TFIDF
    result = cli("classify", "train.csv", "new.csv", *options, "-o", "out.csv")
    [row] = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert (row["body"], float(row["prediction"]), float(row["spread"])) == ("good", 4.5, 0.5)
    assert [voter["id"] for voter in json.loads(row["neighbors"])] == [0, 1]
    assert "1 of 4 training rows, which have no label" in result.stderr


@pytest.mark.parametrize("options", [(), ("--metric", "euclidean"), ("--method", "embedding")])
def test_own_embeddings_are_used_and_saved(cli, options):
    def embedded(count):
        axes = [[float(row % 3 == axis) + row / 1000 for axis in range(3)] for row in range(count)]
        return [
            row | {"e": axes[at]} for at, row in enumerate(ticket_rows(count, count, telling=0))
        ]

    write_jsonl("train.jsonl", embedded(30)), write_jsonl("new.jsonl", embedded(6))
    options = "--embedding-column", "e", "--save", "m.docsim", *options
    first = cli("classify", "train.jsonl", "new.jsonl", *options).stdout
    assert [json.loads(line)["prediction"] for line in first.splitlines()] == [*TOPICS] * 2
    assert cli("classify", "m.docsim", "new.jsonl").stdout == first


def test_an_index_asks_for_the_embeddings_that_the_run_uses(cli):
    rows = [
        {"text": "kite", "label": "air", "e": [1, 0]},
        {"text": "seal", "label": "sea", "e": [0, 1]},
    ]
    cli("index", "build", write_jsonl("t.jsonl", rows), "-o", "m.docsim", "--embedding-column", "e")
    for options, expected in [(("--embedding-column", "f"), "sea"), (TFIDF, "air")]:
        result = cli("classify", "m.docsim", "-", *options, stdin='{"text": "kite", "f": [0, 1]}')
        assert json.loads(result.stdout)["prediction"] == expected


def test_rows_without_labels_are_refused(cli):
    bare = write_jsonl("bare.jsonl", ["kite"])
    assert (
        "no label column among 'text'. Name it with --label."
        in cli("classify", bare, bare, code=2).stderr
    )


def test_an_index_is_the_saved_model(cli, files):
    first = cli("classify", *files, *TFIDF, "--save", "m.docsim")
    second = cli("classify", "m.docsim", "new.jsonl")
    assert second.stdout == first.stdout
    assert "saved in the index" in second.stderr
    cli("index", "add", "m.docsim", write_jsonl("more.jsonl", ticket_rows(6, 2, topics=["mine"])))
    third = cli("classify", "m.docsim", "-", stdin='{"text": "mine1 mine3 mine4 mine7"}')
    assert json.loads(third.stdout)["prediction"] == "mine"
    assert "saved in the index" in third.stderr


def test_a_terminal_gets_a_table_of_plain_text(cli, files, monkeypatch):
    monkeypatch.setattr(classify, "main_output", lambda *_, **__: None)
    write_jsonl("new.jsonl", ["[bold] \x1b[2J bank1 bank2", "qqq"])
    shown = cli("classify", *files, *TFIDF).stdout
    assert "\x1b" not in shown
    assert all(part in shown for part in ["confidence", "bank", "[bold]"])


def test_no_rows_give_an_empty_output(cli, files):
    cli("classify", "train.jsonl", write_jsonl("none.jsonl", []), *TFIDF, "-o", "out.jsonl")
    assert read_jsonl("out.jsonl") == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "train.jsonl"], "train.jsonl"),
        (["-o", "m.docsim/out.csv", "--save", "m.docsim"], "inside the index"),
        (["-o", "m.docsim/out.csv", "--save", "m.docsim", "--format", "x"], "inside the index"),
        (["--save", "new.jsonl"], "is not an index"),
        (["--min-confidence", 80], "from 0 to 1"),
        (["-k", "many"], "k must be a whole number"),
        (["--label", "topic"], "no column 'topic'"),
    ],
)
def test_wrong_usage_is_refused(cli, files, options, message):
    before = Path("train.jsonl").read_bytes()
    assert message in cli("classify", *files, *options, code=2).stderr
    assert Path("train.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    "making", [("classify", "t.csv", "t.csv", "--save"), ("index", "build", "t.csv", "-o")]
)
def test_an_index_remembers_its_columns(cli, making):
    header = "id,key,text,subject,label,team\n"
    Path("t.csv").write_text(f"{header}1,a,sent,red kite,x,air\n2,b,sent,grey seal,x,sea\n")
    Path("more.csv").write_text(f"{header}3,c,sent,brown mole,x,soil\n")
    cli(*making, "m.docsim", "--text", "subject", "--id", "key", "--label", "team", *TFIDF)
    assert "Warning" not in cli("index", "add", "m.docsim", "more.csv").stderr
    row = json.loads(
        cli("classify", "m.docsim", "-", stdin='{"text":"kite","subject":"mole"}').stdout
    )
    assert (row["prediction"], row["neighbors"][0]["id"]) == ("soil", "c")
    assert json.loads(cli("evaluate", "m.docsim", "t.csv", "--json").stdout)["accuracy"] == 1
    other = cli("classify", "m.docsim", "-", stdin='{"text": "kite", "day": 1}')
    assert json.loads(other.stdout)["prediction"] == "air"
    assert "lacks the column 'subject'" in other.stderr
    assert "column 'team' must" in cli("evaluate", "m.docsim", "--regress", code=1).stderr


def test_a_column_option_without_effect_is_reported(cli, files):
    cli("index", "build", "train.jsonl", "-o", "m.docsim", *TFIDF)
    assert "label has no effect" in cli("classify", "m.docsim", "new.jsonl", "--label", "x").stderr
    assert "text has no effect" in cli("evaluate", "m.docsim", "--folds", 2, "--text", "x").stderr
    assert "no effect" not in cli("evaluate", "m.docsim", "new.jsonl", "--label", "label").stderr


def test_saving_repeats_no_warning_and_shows_in_info(cli):
    Path("t.csv").write_text("id,text,label\n1,red kite,Bird\n1,grey gull,bird\n")
    told = cli("classify", "t.csv", "t.csv", *TFIDF, "--save", "m.docsim").stderr
    assert told.count("count as two") == 1
    assert "Classifier settings  yes" in cli("index", "info", "m.docsim").stdout
    cli("index", "build", "t.csv", "-o", "m.docsim", *TFIDF)
    assert "Classifier" not in cli("index", "info", "m.docsim").stdout


def test_a_label_that_is_no_number_is_blamed_on_its_column(cli):
    Path("t.csv").write_text("text,Category\nred kite,bird\n")
    assert "column 'Category'" in cli("classify", "t.csv", "t.csv", "--regress", code=1).stderr


def test_an_apostrophe_before_a_prediction_is_told_of_once(cli):
    Path("in.csv").write_text("text,label\nred kite,@bird\nblue heron,@bird\n")
    result = cli("classify", "in.csv", "in.csv", "-o", "out.csv", "--method", "bow")
    assert result.stderr.count("'@bird' get a leading apostrophe") == 1


def test_a_missing_label_column_comes_with_the_others(cli):
    Path("in.csv").write_text("text,team\nred kite,birds\n")
    assert "among 'text', 'team'" in cli("classify", "in.csv", "in.csv", code=2).stderr
