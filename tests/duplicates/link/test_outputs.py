"""The joined table, the report and the review of `link`, in Python and in the shell."""

import datetime
import json
import shlex
import warnings
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from rich.console import Console

import docsim
from docsim.cli.review_screen import QuestionScreen
from docsim.duplicates.link import joining
from tests.duplicates.link.tables import LINKS, linked, people, read_csv, two_tables, write_csv
from tests.report.pages import HOSTILE, Parsed
from tests.texts import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

COLUMNS = ["left", "right", "similarity"]
COLUMNS += [f"{side}.{it}" for side in ("left", "right") for it in ("id", "name", "town", "phone")]


@pytest.fixture
def files(cli):
    return list(map(write_csv, ("a.csv", "b.csv"), two_tables()))


def test_each_link_has_both_rows(cli, files):
    said = cli("link", *files, "-o", "out.csv").stderr
    assert "Linked 4 of 8 left rows to 4 of 8 right rows" in said
    rows, (left, right) = read_csv("out.csv"), two_tables()
    assert list(rows[0]) == COLUMNS
    assert [(row["left"], row["right"]) for row in rows] == LINKS
    assert list(rows[0].values())[2:] == ["1", *left[4].values(), *right[7].values()]


def test_a_left_join_on_standard_output(cli, files):
    rows = list(map(json.loads, cli("link", *files, "--how", "left").stdout.splitlines()))
    assert [row["left"] for row in rows] == [f"l{at}" for at in range(8)]
    assert [name for name, value in rows[0].items() if value is not None] == ["left", *COLUMNS[3:7]]
    assert rows[7]["right.phone"] == two_tables()[1][4]["phone"]


@pytest.mark.parametrize("side", [0, 1])
def test_either_table_may_be_piped(side, cli, files):
    piped, files[side] = Path(files[side]).read_text(), "-"
    cli("link", *files, "--format", "csv", "-o", "out.csv", "--report", "r.html", stdin=piped)
    assert [(row["left.id"], row["right.id"]) for row in read_csv("out.csv")] == LINKS


def test_no_cell_becomes_a_formula(cli):
    rows = [people(1)[0] | {"=note": "=1+1"}]
    paths = write_csv("a.csv", rows), write_csv("b.csv", rows)
    cli("link", *paths, "-o", "out.csv")
    assert read_csv("out.csv")[0]["right.=note"] == "'=1+1"
    cli("link", *paths, "-o", "out.xlsx")
    cells = pd.read_excel("out.xlsx", dtype=object, engine="openpyxl").iloc[0]
    assert (cells["left.=note"], cells["left.phone"]) == ("=1+1", rows[0]["phone"])


def typed_table():
    table = pa.Table.from_pylist(people(3))
    columns = {
        "big": pa.array([2**62 + 1, 5, 7]),
        "day": pa.array([datetime.date(2031, 1, at) for at in (1, 2, 3)]),
        "cost": pa.array([Decimal("1.10"), None, Decimal("3.00")]),
        "tags": pa.array([["a"], [], ["b", "c"]]),
        "kind": pa.array(["x", "y", "x"]).dictionary_encode(),
        "flag": pa.array([True, False, True]),
    }
    for name, column in columns.items():
        table = table.append_column(pa.field(name, column.type, nullable=name != "big"), column)
    return table


def test_types_survive_in_parquet(cli):
    pq.write_table(table := typed_table(), "a.parquet")
    pq.write_table(table.slice(0, 2), "b.parquet")
    cli("link", "a.parquet", "b.parquet", "--how", "left", "-o", "out.parquet")
    joined = pq.read_table("out.parquet")
    for field in pq.read_schema("a.parquet"):
        assert joined[f"right.{field.name}"].type == field.type
        assert joined[f"right.{field.name}"].to_pylist() == [
            *table[field.name].to_pylist()[:2],
            None,
        ]


def test_pandas_gives_pandas_with_its_own_types():
    left = typed_table().to_pandas().assign(mixed=[1, "one", None])
    left.index = pd.Index(["x", "y", "z"], name="id")
    joined = docsim.link(left, left.iloc[1::-1], how="left")
    assert joined["right"].tolist()[:2] == joined["right.id"].tolist()[:2] == ["x", "y"]
    assert joined.filter(like="left.").dtypes.tolist()[1:] == left.dtypes.tolist()
    assert joined["right.big"].tolist() == [2**62 + 1, 5, pd.NA]
    assert joined["left.mixed"].tolist() == [1, "one", None]
    assert joined.attrs["summary"]["links"] == 2


def test_polars_gives_polars_and_arrow_gives_arrow():
    table = typed_table()
    frame = pl.from_arrow(table)
    joined = docsim.link(frame, frame[:2], how="left")
    assert joined.select(pl.col(r"^left\..*$")).rename(lambda it: it[5:]).equals(frame)
    assert joined["right.big"].to_list() == [2**62 + 1, 5, None]
    assert joined.attrs["summary"]["links"] == 2
    joined = docsim.link(table, table.slice(2))
    assert joined["left.tags"].to_pylist() == [["b", "c"]]
    assert json.loads(joined.schema.metadata[b"summary"])["links"] == 1


def test_other_inputs_give_pandas_if_it_is_there(monkeypatch, files):
    left, right = two_tables()
    assert linked(docsim.link(iter(left), files[1])) == LINKS
    monkeypatch.setattr(joining, "find_spec", lambda _name: None)
    assert docsim.link(left, right).column_names == COLUMNS


def test_a_skipped_row_shifts_no_other():
    left = pd.DataFrame({"text": [["no text"], "Kestrel Optics"], "floor": [1, 2]})
    joined = docsim.link(left, ["kestrel optics"], text="text", on_error="skip")
    assert joined["left.floor"].tolist() == [2]


def test_unrelated_tables_give_an_empty_table_and_a_report(cli):
    write_csv("a.csv", people(1))
    write_csv("b.csv", [{"name": "Moss Dairy", "town": "Elsewhere", "phone": "12"}])
    cli("link", "a.csv", "b.csv", "-o", "out.csv", "--report", "r.html")
    assert Path("out.csv").read_text().strip().split(",") == [
        it for it in COLUMNS if "id" not in it
    ]
    assert "Nothing matches" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("a.csv b.csv -o b.csv", 2, "input"),
        ("a.csv b.csv --decisions d.csv -o d.csv", 2, "holds the --decisions"),
        ("a.csv b.csv --report r.csv", 2, ".html"),
        ("a.csv empty.csv", 1, "right table, empty.csv, has no rows"),
        ("header.csv b.csv", 1, "left table, header.csv, has no rows"),
        ("a.csv header.csv", 1, "right table, header.csv, has no rows"),
        ("- -", 2, "Standard input cannot be both tables"),
        ("a.csv b.csv --text name --text nmae", 2, "Neither table has a column 'nmae'"),
        ("a.csv b.csv --text nmae", 2, "a.csv has no column 'nmae'"),
        ("a.csv b.csv --text name|title", 2, "b.csv has no column 'title'"),
        ("a.csv b.csv --key phone|tel", 2, "b.csv has no column"),
        ("a.csv b.csv --within shop", 2, "no column 'shop'"),
        ("a.csv b.csv --threshold 80", 2, "Did you mean 0.8?"),
        ("a.csv b.docsim", 2, "An index holds no columns"),
    ],
)
def test_bad_input_is_refused(arguments, code, message, cli, files):
    for name, text in {"empty": "", "header": "name,town\n", "d": "a,b,duplicate\n"}.items():
        Path(f"{name}.csv").write_text(text)
    docsim.Index.build(["a text"], method="jaccard").save("b.docsim")
    assert message in cli("link", *arguments.split(), code=code).stderr


@pytest.mark.parametrize("option", ["how", "cardinality"])
def test_unknown_choices_are_refused(option):
    with pytest.raises(docsim.UsageError, match=option):
        docsim.link(["a"], ["a"], **{option: "outer"})


def test_the_report_sets_fields_side_by_side_as_text(tmp_path):
    rows = [row | {HOSTILE: f"{row['name']} {HOSTILE}"} for row in people(5)]
    left = [rows[0], rows[1] | {"town": "Lower Fell"}, rows[0]]
    docsim.link(left, rows, key="phone", report=tmp_path / "r.html")
    page = Parsed((tmp_path / "r.html").read_text("utf-8"))
    assert not page.texts("img")
    assert len(page.texts("script")) == 1
    assert page.texts(".role")[:2] == ["Left", "Right"]
    weakest = [value for name, value in left[1].items() if name != "phone"]
    assert page.texts(".first")[:3] == weakest
    assert page.texts("mark")[:2] == ["Lower Fell", rows[1]["town"]]
    assert page.texts("pre")[0].startswith("docsim.link(left, right, ")


def test_the_answers_of_a_report_lead_to_the_next_run(cli):
    rows = people(6)
    write_csv("a.csv", [*rows[:2], rows[2] | {"name": f"{rows[2]['name']} Jr"}])
    write_csv("b.csv", rows[::-1])
    cli("link", "a.csv", "b.csv", "--threshold", 1, "-o", "out.csv", "--report", "r.html")
    page = Parsed(Path("r.html").read_text("utf-8"))
    assert [card["data-tab"] for card in page.attributes[".card"]][:3] == ["removed"] * 2 + ["near"]
    same = (it for it in page.attributes["button"] if it.get("value") == "true")
    first, _, near, *_ = (json.loads(it["data-cells"]) for it in same)
    (bar,) = (it for it in page.attributes["div"] if "data-header" in it)
    Path(bar["data-file"]).write_text(f"{bar['data-header']}\n{first},false\n{near},true\n")
    cli(*shlex.split(page.texts("pre")[0])[1:])
    assert [(row["left"], row["right"]) for row in read_csv("out.csv")] == [("1", "4"), ("2", "3")]


def test_a_review_leads_to_link(cli):
    rows = people(6)
    write_csv("a.csv", [rows[2] | {"name": f"{rows[2]['name']} Jr"}])
    write_csv("b.csv", rows)
    Path("d.csv").write_text("left,right,duplicate\n")
    review = ["review", "a.csv", "--against", "b.csv", "--decisions", "d.csv"]
    cli(*review, "-n", 1, "-o", "q.csv")
    write_csv("q.csv", [row | {"duplicate": "yes"} for row in read_csv("q.csv")])
    said = cli(*review, "--add", "q.csv").stderr
    assert "  docsim link a.csv b.csv --decisions d.csv\n" in said
    assert read_csv("d.csv") == [
        {"left": "0", "right": read_csv("q.csv")[0]["a"], "duplicate": "true"}
    ]
    assert len(docsim.link("a.csv", "b.csv", decisions="d.csv", threshold=1)) == 1


def test_a_question_about_two_tables_shows_their_fields():
    row = people(1)[0]
    question = docsim.review([row | {"town": "Lower Fell"}], against=[row]).question
    assert Parsed(question._repr_html_()).texts("mark") == [row["town"], "Lower Fell"]
    lines = QuestionScreen(question, "").lines(Console(width=100, height=30))
    cells = [[cell.strip() for cell in line.plain.split("│")] for line in lines]
    assert [f"town: [{row['town']}]", "town: [Lower Fell]"] in cells


@pytest.mark.parametrize("further", [[], [("r17", "r05", True)]], ids=["one kind", "both"])
def test_answers_of_one_kind_that_undo_other_links_are_reported(further):
    rows = pd.read_csv(SAMPLE.with_name("references.csv"))
    tables = rows[:12], rows[12:].rename(columns={"citation": "reference"})
    with warnings.catch_warnings(record=True, action="always") as caught:
        decisions = [("r15", "r04", False), *further]
        links = docsim.link(*tables, text="citation|reference", decisions=decisions)
    is_told = any("All the decisions say Different" in str(it.message) for it in caught)
    assert is_told == ("r05" not in set(links["left"])) == (not further)
