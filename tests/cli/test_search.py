import json
import subprocess
import sys
from pathlib import Path

import pytest

from docsim.cli.commands import search

CORPORA = Path(__file__).parents[2] / "corpora"
SAMPLE, NEW = CORPORA / "sample.jsonl", CORPORA / "new.jsonl"


def rows(result):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return [json.loads(line, parse_constant=refuse) for line in result.stdout.splitlines()]


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(search, "main_output", lambda output, *_, **__: output)


def test_hits_go_to_standard_output_best_first(cli):
    result = cli("search", SAMPLE, "I was charged twice for order 48213", "-k", 3)
    hits = rows(result)
    assert list(hits[0]) == ["query", "rank", "id", "similarity"]
    assert [(hit["query"], hit["rank"]) for hit in hits] == [(0, 1), (0, 2), (0, 3)]
    assert hits[0]["id"] == "t001"
    assert hits[0]["similarity"] >= hits[1]["similarity"] >= hits[2]["similarity"]
    assert "hybrid, cosine, exact" in result.stderr


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--method", "jaccard"],
        ["--method", "jaccard", "--shingle", "word:2", "--algorithm", "sketch"],
        ["--method", "tfidf", "--stop-words", "english"],
        ["--method", "embedding", "--metric", "manhattan"],
    ],
)
def test_an_index_answers_as_its_corpus_does(cli, options):
    cli("index", "build", SAMPLE, "-o", "x.docsim")
    direct, indexed = (
        rows(cli("search", source, "--queries", NEW, "-k", 2, *options))
        for source in (SAMPLE, "x.docsim")
    )
    assert indexed == direct
    assert next(hit["id"] for hit in direct if hit["query"] == "n06") == "t175"


def test_a_terminal_gets_previews_in_which_text_stays_text(cli, terminal):
    Path("a.jsonl").write_text(json.dumps({"text": "oak [red]\x1b[2J\n" + "long " * 99}) + "\n")
    shown = cli("search", "a.jsonl", "oak").stdout
    assert "oak [red]\\x1b[2J long" in shown
    assert shown.rstrip().endswith("…")
    assert len(shown.splitlines()) == 3


def test_a_query_with_no_known_word_is_flagged(cli, terminal):
    Path("q.txt").write_text("parcel\nqqq\n")
    arguments = ["search", SAMPLE, "--queries", "q.txt", "--method", "tfidf", "-k", 2]
    shown = cli(*arguments)
    assert "No known word in 1 of 2 queries (1)" in shown.stderr
    assert "1: qqq\n(no known word)" in shown.stdout
    (summary,) = rows(cli(*arguments, "--json"))
    assert summary["unknown"] == 1
    assert [hit["similarity"] for hit in summary["hits"][2:]] == [0, 0]


def test_a_table_with_texts_from_named_columns(cli):
    Path("a.csv").write_text("sku,title,body\n007,Shelf,=oak shelf\n008,Lamp,brass lamp\n")
    Path("q.txt").write_text("oak\n")
    columns = ["--text", "body", "--id", "sku", "--with-text"]
    cli("search", "a.csv", "--queries", "q.txt", *columns, "-k", 1, "-o", "hits.csv")
    header, hit = (
        line.replace('"', "").split(",") for line in Path("hits.csv").read_text().splitlines()
    )
    assert header == ["query", "rank", "id", "similarity", "text"]
    assert (hit[2], hit[4]) == ("007", "'=oak shelf")


def test_queries_are_read_by_the_columns_that_the_index_remembers(cli):
    Path("a.csv").write_text("sku,id,title,text,team\n007,1,oak,lamp,a\n008,2,lamp,oak,b\n")
    columns = ["--text", "title", "--id", "sku", "--label", "team"]
    cli("index", "build", "a.csv", "-o", "x.docsim", "--method", "bow", *columns)
    Path("q.csv").write_text("sku,id,title,text,label\n009,3,oak,lamp,c\n")
    arguments = ["search", "x.docsim", "--queries", "q.csv", "-k", 1]
    result = cli(*arguments)
    assert [(hit["query"], hit["id"]) for hit in rows(result)] == [("009", "007")]
    assert "Warning" not in result.stderr
    result = cli(*arguments, "--text", "text", "--label", "team")
    assert rows(result)[0]["id"] == "008"
    assert "--label has no effect" in result.stderr
    assert "--text has no effect" in cli("search", "x.docsim", "oak", "--text", "text").stderr


def test_own_embeddings(cli):
    Path("a.csv").write_text('text,v\nfar,"[9, 0]"\nnear,"[1, 1]"\n')
    cli("index", "build", "a.csv", "-o", "x.docsim", "--embedding-column", "v")
    query = '{"text": "q", "v": [1, 0]}\n'
    hits = rows(cli("search", "x.docsim", "--queries", "-", "--metric", "manhattan", stdin=query))
    assert [(hit["id"], hit["distance"]) for hit in hits] == [(1, 1), (0, 8)]
    assert "column 'v'" in cli("search", "x.docsim", "far", code=2).stderr
    assert rows(cli("search", "x.docsim", "near", "--method", "tfidf"))[0]["id"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.jsonl"], "either a QUERY"),
        (["a.jsonl", "oak", "--queries", "a.jsonl"], "either a QUERY"),
        (["a.jsonl", "oak", "-o", "a.jsonl"], "never changed"),
        (["x.docsim", "--queries", "a.jsonl", "-o", "a.jsonl"], "never changed"),
        (["x.docsim", "oak", "-o", "x.docsim/manifest.json"], "inside the index"),
        (["x.docsim", "oak", "-o", "x.docsim/hits.csv", "--seed", 2], "inside the index"),
        (["x.docsim", "oak", "--seed", 2], "another seed"),
        (["x.docsim", "oak", "--embedding-column", "v"], "built without"),
        (["a.jsonl", "oak", "--shingle", "word:2"], "jaccard only"),
        (["-", "--queries", "-"], "cannot be both"),
    ],
)
def test_bad_usage(cli, arguments, message):
    Path("a.jsonl").write_text('{"text": "oak"}\n')
    cli("index", "build", "a.jsonl", "-o", "x.docsim", "--method", "bow")
    assert message in cli("search", *arguments, code=2).stderr


def test_searching_an_index_loads_no_heavy_library(cli):
    cli("index", "build", SAMPLE, "-o", "x.docsim")
    cli("search", "x.docsim", "refund")  # compiles the kernels
    command = [sys.executable, "-X", "importtime", "-m", "docsim", "search", "x.docsim", "refund"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert {"llvmlite", "docsim.neighbors"} <= loaded
    assert not loaded & {"numba", "scipy", "pandas", "sklearn", "gensim", "pyarrow.compute", "rich"}


SHOP = "id,text,label,year\na,red oak table,x,9\nb,red elm table,y,10\nc,blue oak chair,x,11\n"


def test_where_and_examples_work_alike_on_a_file_and_on_its_index(cli):
    Path("shop.csv").write_text(SHOP)
    built = cli("index", "build", "shop.csv", "-o", "shop.docsim", "--columns", "year")
    assert "Columns  year" in built.stderr
    for source in ("shop.csv", "shop.docsim"):

        def ids(*words, source=source):
            lines = cli("search", source, *words).stdout.splitlines()
            return "".join(json.loads(line)["id"] for line in lines)

        assert ids("red table", "--where", "year>9") == "bc"
        assert ids("red table", "--where", "label=x", "--where", "id!=a") == "c"
        assert ids("--like", "a") == "bc"
        assert ids("chair", "--like", "a", "--unlike", "b") == "c"
        words = ["search", source, "oak", "--where", "year=11", "--rerank", "soft", "--json"]
        summary = json.loads(cli(*words, "--with-passage").stdout)
        assert (summary["eligible"], summary["rerank"]) == (1, "soft")
        assert list(summary["hits"][0])[3:] == ["similarity", "score", "year", "passage"]
        assert "'year'" in cli("search", source, "oak", "--where", "yr=1", code=2).stderr
    assert json.loads(cli("search", "shop.csv", "elm", "-k", 1, "--columns", "year").stdout)["year"]
    assert "--like ID" in cli("search", "shop.csv", "--unlike", "a", code=2).stderr
