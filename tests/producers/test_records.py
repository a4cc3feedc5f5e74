"""Model-written files in the shapes that real programs export, run with no flags."""

import csv
import json
import shutil
from pathlib import Path

import pytest

FILES = Path(__file__).with_name("records")
# For each file: what starts a record, how many there are, and which one repeats an earlier one.
EXPORTS = {
    "pubmed.nbib": ("PMID- ", 4, 3),
    "wos_plain.txt": ("PT J", 3, 2),
    "wos_tab.txt": ("J\t", 3, 2),
    "scopus.ris": ("TY  - ", 4, 3),
    "ovid.ris": (("1.", "2.", "3."), 3, 1),
    "endnote_ris.txt": ("TY  - ", 3, 2),
    "zotero.ris": ("TY  - ", 4, 3),
    "cochrane.ris": ("Record #", 3, 1),
    "publisher_banner.txt": ("TY  - ", 3, 2),
    "jabref.bib": (("@Article", "@InProceedings"), 3, 1),
    "google_scholar.txt": ("@article", 3, 2),
    "gmail_takeout.mbox": ("From 17", 4, 3),
    "Thunderbird_Inbox": ("From - ", 4, 3),
    "fasttext_cooking.txt": ("__label__", 3, 2),
    "sms_labelled.txt": (("ham", "spam"), 4, 3),
}
CITATIONS = list(EXPORTS)[:11]


def without_record(name, opening, unwanted):
    encoding = "utf-16-le" if name == "wos_tab.txt" else "latin-1"
    kept, number, is_record = [], -1, False
    for line in (FILES / name).read_bytes().decode(encoding).split("\n"):
        if line.removeprefix("ï»¿").startswith(opening):
            number, is_record = number + 1, True
        elif line.startswith(("EF", "@String", "@Comment")):
            is_record = False
        if not is_record or number != unwanted:
            kept.append(line)
    is_cut_at_end = is_record and number == unwanted
    return ("\n".join(kept) + "\n" * is_cut_at_end).encode(encoding)


@pytest.mark.parametrize("name", EXPORTS)
def test_only_the_repeated_record_goes(cli, name):
    opening, count, repeated = EXPORTS[name]
    summary = json.loads(cli("dedupe", FILES / name, "-o", "clean/", "--json").stdout)
    assert (summary["documents"], summary["removed"]) == (count, 1)
    assert Path("clean", name).read_bytes() == without_record(name, opening, repeated)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("endnote_tagged.txt", "EndNote"), ("subtitles.txt", "subtitles"), ("pubmed_xml.txt", "XML")],
)
def test_what_is_not_read_is_refused_by_name(cli, name, kind):
    assert kind in cli("dedupe", FILES / name, "-o", "clean.txt", code=1).stderr
    assert not Path("clean.txt").exists()


def test_one_paper_is_found_in_every_format(cli):
    inputs = [FILES / name for name in CITATIONS]
    summary = json.loads(cli("dedupe", *inputs, "-o", "clean.csv", "--json").stdout)
    # One file has a conference paper under the title of an article.
    assert (summary["held_back"], summary["held_back_example"]["field"]) == (1, "kind of work")
    assert summary["warnings"] == []
    with Path("clean.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    assert sum(row["title"].lower().startswith("soil moisture") for row in rows) == 1
    assert sum(row["title"] == "Editorial." for row in rows) == 2
    assert "text" not in rows[0]
    wanted = ("authors", "year", "volume", "pages", "doi", "medline_DP")
    assert [rows[0][name] for name in wanted] == [
        *("Aüthor, Alpha", "2020", "12", "101-9", "10.5555/ex.12.101", "2020 Mar 4")
    ]

    cli("dedupe", *inputs, "-o", "clean.ris")
    assert "N1  - wos_UT: WOS:000000000000002\n" in Path("clean.ris").read_text("utf-8")
    cli("dedupe", "clean.ris", "-o", "again.csv")
    with Path("again.csv").open(encoding="utf-8") as table:
        again = list(csv.DictReader(table))
    shared = ("title", "authors", "year", "journal", "volume", "pages", "doi", "abstract")
    assert [[row[name] for name in shared] for row in again] == [
        [row[name] for name in shared] for row in rows
    ]


def test_joined_web_of_science_exports_have_one_header_and_one_end(cli):
    shutil.copy(FILES / "wos_plain.txt", "a.txt")
    Path("b.txt").write_bytes(Path("a.txt").read_bytes().replace(b"BP 55", b"BP 56"))
    cli("dedupe", "a.txt", "b.txt", "-o", "clean.txt")
    lines = Path("clean.txt").read_text("utf-8-sig").splitlines()
    marks = [line[:2] for line in lines if line[:2] in ("FN", "VR", "ER", "EF")]
    assert marks == ["FN", "VR", "ER", "ER", "ER", "EF"]


@pytest.mark.parametrize("given", ["exports", "exports/*.txt"])
def test_several_exports_called_txt_are_read_by_record(cli, given):
    Path("exports").mkdir()
    for name in ("wos_plain.txt", "wos_tab.txt", "endnote_ris.txt"):
        shutil.copy(FILES / name, "exports")
    messages = cli("dedupe", given, "-o", "clean/").stderr
    assert "Kept 4 of 9" in messages
    assert "Each line" not in messages
