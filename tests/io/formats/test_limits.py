"""Small files that would cost far more than their size are read, or refused by a stated limit."""

import bz2
import gzip
import io
import os
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import pytest

from docsim.errors import DataError, DocsimWarning
from docsim.io.formats import isolation, latex
from docsim.io.formats.extraction import visible_text
from docsim.io.formats.office import read_pdf
from docsim.io.storage import archives, compression
from tests.file_makers import http_response, make_archive, pdf_file, put_all, tree, warc_record
from tests.parsers import SHEET, WORD_BODY, packed

needs_memory_limit = pytest.mark.skipif(os.name == "nt", reason="only time is limited there")


def nested_forms():
    """A PDF in which each form draws the next one ten times."""
    names = b"".join(b"/X%d %d 0 R" % (at, 7 + at) for at in range(8))
    forms = [b"/X%d Do " % (at + 1) * 10 for at in range(7)] + [b"0 0 m 9 9 l S"]
    head = b"<</Subtype/Form/BBox[0 0 9 9]/Resources<</XObject<<%s>>>>/Length %d>>"
    more = [head % (names, len(it)) + b"\nstream\n%s\nendstream" % it for it in forms]
    return pdf_file("a", scan=0, more=more).replace(b"/Scan 6", b"/Scan 7")


COSTLY = {
    "pdf": nested_forms,
    "docx": lambda: packed("docx", WORD_BODY.replace(b"<p>", b"<p/>" * 1_000_000 + b"<p>")),
    "xlsx": lambda: packed("xlsx", SHEET.replace(b'"B2" t="e"', b'"ZZ20000" t="str"')),
}
CHEAP = {"pdf": pdf_file("one"), "docx": packed("docx", WORD_BODY), "xlsx": packed("xlsx", SHEET)}


@needs_memory_limit
@pytest.mark.parametrize("kind", COSTLY)
def test_a_file_that_takes_too_much_memory_is_skipped(cli, monkeypatch, kind):
    monkeypatch.setattr(isolation, "BASE_MEMORY", 50e6)
    put_all("in", {f"a.{kind}": COSTLY[kind](), f"b.{kind}": CHEAP[kind]})
    said = " ".join(cli("dedupe", "in", "--on-error", "skip", "-o", "out").stderr.split())
    for words in (f"a.{kind}", "MB of memory", "--max-record-size"):
        assert words in said
    assert f"b.{kind}" in tree("out")


def test_time_is_limited_and_the_limit_can_be_raised(read, put, monkeypatch):
    monkeypatch.setattr(isolation, "MAX_SECONDS", 1e-5)
    with pytest.raises(DataError, match=r"a\.pdf: reading this file takes more than 0 seconds"):
        read(put("a.pdf", nested_forms()))
    assert read(put("b.pdf", CHEAP["pdf"]), max_record_size="200TB").texts == ["one"]


def test_a_crash_costs_only_its_file():
    with pytest.raises(DataError, match="crashed its reader"):
        isolation._ReaderProcess().call(os._exit, (1,), isolation.Allowance(1e9, 9))


def test_files_are_read_in_process_if_python_cannot_be_started(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    monkeypatch.setattr(isolation, "_readers", {})
    with pytest.warns(DocsimWarning, match="no limit on memory or time"):
        assert isolation.read_isolated(read_pdf, CHEAP["pdf"], 1000).text == "one"


def test_a_script_needs_no_main_guard_and_the_reader_stays_light(put):
    script = f"""
import sys
from docsim.io.formats import isolation, office
print(isolation.read_isolated(office.read_pdf, {CHEAP["pdf"]!r}, 1000).text, "numpy" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-Wall", put("a.py", script)], capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([b"one", b"False"], b"")


def test_strings_that_double_cost_only_the_entries_that_use_them(read, put):
    doubling = "".join(f"@string{{s{at + 1}=s{at} # s{at}}}\n" for at in range(22))
    entries = "@misc{a,title=s22}\n@misc{b,title=s1}\n"
    name = put("a.bib", '@string{s0="ab "}\n' + doubling + entries)
    with pytest.raises(DataError, match=r"a\.bib, line 24: .* more than 100,000 bytes"):
        read(name)
    assert read(name, on_error="skip", text="title").texts == ["ab ab"]


def test_latex_that_takes_too_many_steps_is_left_as_it_is(read, put):
    with pytest.raises(RecursionError):
        latex.latex_to_text("\\sqrt[" * 12)
    name = put("a.bib", "@misc{a,title={" + "\\sqrt[" * 12 + "}}")
    assert read(name, text="title").texts == ["\\sqrt[" * 12]


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("a &#" + "1" * 5000 + "; b", "a \ufffd b"),
        ("a &#" + "0" * 5000 + "66; b", "a B b"),
        ("a<![[x]>b", "ab"),
        ("<p>a <b <c &amp;", "a <b <c &"),
        ("<!--a>" + "<i>&lt;a</i>" * 3000, "<!--a>" + "<a" * 3000),
    ],
    ids=range(5),
)
def test_odd_markup_is_read(page, text):
    assert visible_text(page) == text


@pytest.mark.parametrize("piece", ["<!--a>", "<a b='>' ", "<![CDATA[>"])
def test_markup_that_is_never_closed_is_limited(monkeypatch, read, put, piece):
    if not visible_text("<!--a>"):
        pytest.skip("this Python drops the rest of the page, in linear time")
    monkeypatch.setattr("docsim.io.formats.extraction.FREE_SEARCH_LENGTH", 0)
    with pytest.raises(DataError, match=r"a\.html: the HTML has more tags or comments"):
        read(put("a.html", piece * 600))


@pytest.mark.parametrize(
    ("header", "cause"),
    [('Content-Type: a/b; c="' + ";" * 300, "200 parameters"), ("To: " + "a" * 260_000, "250,000")],
    ids=["parameters", "length"],
)
def test_a_header_beyond_the_limits_is_a_bad_row(read, put, header, cause):
    message = f"Subject: s\n{header}\n\nhello\n"
    with pytest.raises(DataError, match=rf"a\.eml: .*{cause}"):
        read(put("a.eml", message))
    got = read(put("a.mbox", f"From a@b\n{message}\nFrom a@b\nTo: c\n\nbye\n"), on_error="skip")
    assert got.texts == ["bye"]
    assert got.warned(cause)


def test_a_message_that_is_nested_too_deeply_is_read_as_its_source(read, put):
    level = "Content-Type: message/rfc822\n\n"
    assert "rfc822" not in read(put("a.eml", level * 20 + "\nhello")).texts[0]
    assert "rfc822" in read(put("b.eml", level * 101 + "\nhello")).texts[0]


@pytest.mark.parametrize(
    ("body", "header", "cause"),
    [
        (gzip.compress(b"a" * 999_999), "Content-Encoding: gzip", "over 200 times its size"),
        (b"a", "Transfer-Encoding: " + "chunked," * 9, "more than 8 times"),
    ],
    ids=["expansion", "codings"],
)
def test_a_page_of_a_crawl_unpacks_within_limits(read, put, body, header, cause):
    crawl = warc_record("response", "a", http_response(body, header))
    got = read(put("a.warc", crawl + warc_record("conversion", "b", "two")), on_error="skip")
    assert got.texts == ["two"]
    assert got.warned(cause)


def test_a_compressed_file_unpacks_within_a_limit(read, put, monkeypatch):
    monkeypatch.setattr(compression, "FREE_BYTES", 1000)
    with pytest.raises(DataError, match=r"a\.txt\.bz2.*over 2,000 times its size"):
        read(put("a.txt.bz2", bz2.compress(b"a" * 500_000)))
    assert len(read(put("b.txt.gz", gzip.compress(b"a" * 500_000))).texts) == 1


def test_deep_and_long_names_keep_their_end():
    names = ["a/" * 3000 + "x.txt", "b/" + "a/" * 3000 + "x.txt", ("n" * 200 + "/") * 50 + "y.txt"]
    deep, twin, long = archives.safe_names(names)
    assert (deep, twin) == ("a/" * 99 + "x.txt", "a/" * 99 + "x~2.txt")
    assert long == ("n" * 200 + "/") * 14 + "y.txt"


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        ({"comment": "a" * (1 << 20)}, "a header is larger"),
        ({"comment": "1" * 2000}, "500 digits"),
        ({"size": "-1536"}, "cannot be unpacked"),
    ],
)
def test_a_tar_header_beyond_the_limits_is_refused(read, headers, cause):
    entry = tarfile.TarInfo("a.txt")
    entry.pax_headers = headers
    with pytest.raises(DataError, match=rf"a\.tar: .*{cause}"):
        read(make_archive("a.tar", [("b.txt", "b"), (entry, "")]))


def test_a_zip_member_is_not_unpacked_far_past_its_stated_size():
    content = b"".join(bytes([at]) * 5_000_000 for at in range(4))
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_BZIP2, compresslevel=1) as packer:
        packer.writestr("a.txt", content)
    data = stream.getvalue().replace(struct.pack("<I", len(content)), struct.pack("<I", 9))
    checksums = (struct.pack("<I", zlib.crc32(it)) for it in (content, content[:9]))
    Path("a.zip").write_bytes(data.replace(*checksums))
    (member,) = archives.Archive(archives.File("a.zip"), 1000).members()
    tracemalloc.start()
    with member.open() as opened:
        got, peak = opened.read(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert got == content[:9]
    assert peak < len(content)
