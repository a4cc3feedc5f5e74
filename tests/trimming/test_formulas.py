"""A cut does not turn a text into a spreadsheet's formula."""

import csv
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import docsim
from tests.texts import read_jsonl, write_jsonl

FOOTER = "Sent from my phone"
# Each text, and its cell once the footer is cut.
CELLS = {
    f"first\n{FOOTER}": f"first\n{FOOTER}",
    f"{FOOTER}\n=1+1": "'=1+1",
    f'{FOOTER}\n@SUM("é", 2)': "'" + '@SUM("é", 2)',
    f"{FOOTER}\n-2+3": "'-2+3",
    f"{FOOTER}\n-5": "-5",
    f"{FOOTER}\nplain = text": "plain = text",
    "=2+2": "=2+2",
}
ROWS = [{"id": f"r{at}", "text": text} for at, text in enumerate(CELLS)]


def write(name, rows=ROWS):
    Path(name).parent.mkdir(exist_ok=True)
    if name.endswith(".jsonl"):
        write_jsonl(Path(name), rows)
    elif name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name)
    else:
        with Path(name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, "excel-tab" if name.endswith(".tsv") else "excel").writerows(
                [rows[0], *map(dict.values, rows)]
            )


def cells(name):
    with Path(name).open(newline="", encoding="utf-8") as file:
        dialect = "excel-tab" if name.endswith(".tsv") else "excel"
        return [row["text"] for row in csv.DictReader(file, dialect=dialect)]


@pytest.mark.parametrize("name", ["in.csv", "in.tsv", "in.jsonl", "in.parquet"])
@pytest.mark.parametrize("output", ["out.csv", "out.tsv"])
def test_a_cut_cell_stays_text(cli, name, output):
    write(name)
    said = cli("trim", name, "--unit", "line", "-o", output).stderr
    assert cells(output) == list(CELLS.values())
    assert said.count("leading apostrophe") == 1


def test_only_the_spreadsheets_of_a_mirrored_folder_are_guarded(cli):
    write("in/a.csv", ROWS[:2])
    write("in/b.jsonl", ROWS[3:4])
    cli("trim", "in/a.csv", "in/b.jsonl", "--unit", "line", "-o", "out/")
    assert cells("out/a.csv")[1] == "'=1+1"
    assert read_jsonl(Path("out/b.jsonl"))[0]["text"] == "-2+3"


def test_a_result_guards_only_where_it_writes_a_spreadsheet(tmp_path):
    write(str(tmp_path / "in.csv"))
    result = docsim.trim(tmp_path / "in.csv", unit="line")
    result.write(tmp_path / "out.jsonl")
    assert read_jsonl(tmp_path / "out.jsonl")[1]["text"] == "=1+1"
    with pytest.warns(docsim.DocsimWarning, match="apostrophe"):
        result.write(tmp_path / "out.csv")
    assert cells(str(tmp_path / "out.csv")) == list(CELLS.values())


def test_a_text_that_began_like_a_formula_keeps_its_start(cli):
    write("in.csv", [ROWS[0], {"id": "x", "text": f"@ann hello\n{FOOTER}"}])
    cli("trim", "in.csv", "--unit", "line", "-o", "out.csv")
    assert cells("out.csv")[1].strip() == "@ann hello"


def test_documents_and_unquoted_cells_stay_text(cli):
    Path("in").mkdir()
    for name, text in zip("ab", CELLS, strict=False):
        Path(f"in/{name}.txt").write_text(text)
    cli("trim", "in", "--unit", "line", "-o", "out.csv")
    assert cells("out.csv")[1] == "'=1+1"
    write("in.csv", [{"id": "a", "text": f"{FOOTER}."}, {"id": "b", "text": f"{FOOTER}. =A1+B1"}])
    cli("trim", "in.csv", "--unit", "words:4", "-o", "out.csv")
    assert cells("out.csv")[1] == "' =A1+B1"
