"""Inputs whose content a careless reader would lose, or read where it should not."""

import re
import shutil
import zipfile

import pytest

from docsim.errors import DataError
from tests.file_makers import CASES, make_archive, tree, word_file

READERS = CASES / "readers"


@pytest.mark.parametrize("name", ["pdf_forms", "html_row", "html_react"])
def test_documents_that_differ_both_stay(cli, read, name):
    cli("dedupe", READERS / name, "-o", "out")
    assert tree("out") == tree(READERS / name)
    assert len(set(read(READERS / name).texts)) == 2


@pytest.mark.parametrize(("name", "text"), [("euc-kr", "똠방각하 한국어"), ("gbk", "€𠮷中文")])
def test_a_page_is_decoded_as_in_a_browser(read, name, text):
    reading = read(READERS / f"{name}.html")
    assert (reading.texts, reading.warnings) == ([text], [])


@pytest.mark.parametrize(
    ("page", "text"),
    [
        (b"<meta charset=latin1>caf\xe9 \x81", "café \ufffd"),
        (b"<!-- <meta charset=gbk> --><meta charset=no><meta charset=koi8>\xc4\xc1", "да"),
        (b" " * 9000 + b"<meta charset=windows-874>\xa1\x85", "ก…"),
        (b"<meta charset=big5>\xa3\xe1", "€"),
    ],
    ids=["stray byte", "first real label", "late label", "big5"],
)
def test_declarations_of_a_charset(put, read, page, text):
    assert read(put("a.html", page)).texts == [text]


def test_strict_ooxml_is_read(put, read):
    with zipfile.ZipFile(put("a.docx", word_file("Dear all,", table=["oak", "12"]))) as usual:
        parts = {name: usual.read(name) for name in usual.namelist()}
    transitional = rb"schemas.openxmlformats.org/(wordprocessingml|officeDocument)/2006"
    strict = {
        name: re.sub(transitional, rb"purl.oclc.org/ooxml/\1", it) for name, it in parts.items()
    }
    shutil.move(make_archive("b.zip", strict), "b.docx")
    assert read("b.docx").texts == ["Dear all,\noak\n12"]


def test_streams_after_padding_are_read(read):
    assert len(read(READERS / "padded.jsonl.xz").texts) == 2


def test_a_damaged_later_stream_is_an_error(read):
    with pytest.raises(DataError, match="line 2: the bz2 data is cut off or damaged"):
        read(READERS / "second_damaged.jsonl.bz2")


@pytest.mark.parametrize("name", ["spark", "spark/*", "spark/**/*.parquet", "spark.zip"])
def test_the_work_folder_of_a_job_is_left_out(read, name):
    make_archive("spark.zip", tree(shutil.copytree(READERS / "spark", "spark")))
    reading = read(name)
    assert reading.texts == read("spark/part-0.parquet").texts
    assert reading.warned("running or failed job", "_temporary")
    assert read("spark/_temporary").texts == read("spark/_temporary/**").texts != reading.texts


def test_files_that_a_delta_log_removed_are_left_out(read):
    reading = read(READERS / "delta")
    assert reading.texts == read(READERS / "delta/part-1.parquet").texts
    assert reading.warned("Delta Lake", "part-0.parquet")


def test_endnote_xml_is_refused_with_a_remedy(read):
    with pytest.raises(DataError, match=r"holds EndNote XML.* Export the citations as RIS"):
        read(READERS / "endnote.xml")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "json", "parquet", "xlsx", "ris", "bib"])
@pytest.mark.parametrize(
    "page",
    [
        (READERS / "page.csv").read_text(),
        "\ufeff<!doctype html><html><body><p>Sign in, please</p></body></html>\n<!-- 3 ms -->\n",
        '<!-- saved from url=(0014)about:internet -->\r\n<HTML lang="en">\r\n<p>a</p>\r\n</HTML>',
        "<!DOCTYPE html><title>Moved</title>\n<p>a\n<p>a\n",
        "<table>\n<tr><td>a</td></tr>\n<tr><td>a</td></tr>\n</table>\n",
    ],
    ids=["saved", "minified", "commented", "bare", "table"],
)
def test_a_web_page_is_no_table(put, read, suffix, page):
    with pytest.raises(DataError, match="holds an HTML page"):
        read(put(f"page.{suffix}", page))


@pytest.mark.parametrize(
    "rows",
    [
        '"<!DOCTYPE html>\n<html>\n</html>",1\n"<html>\nb</html>",2\n',
        "<!DOCTYPE html><html>a</html>,1\n<!DOCTYPE html><html>b</html>,2\n",
        "<html>a</html>\n<html>b</html>\n",
        "<table><tr><td>a</table>,1\n<p>b</p>,2\n",
        "<p>a</p>,1\n<html>,2\n",
    ],
)
def test_a_table_may_hold_html(put, read, rows):
    assert len(read(put("a.csv", rows), header=False, text="1").texts) == 2
