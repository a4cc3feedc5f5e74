"""Inputs whose content a careless reader would lose, or read where it should not."""

import shutil

import pytest

from docsim.errors import DataError
from tests.file_makers import CASES, make_archive, tree

READERS = CASES / "readers"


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
