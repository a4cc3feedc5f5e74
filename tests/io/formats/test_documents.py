import shutil
import zipfile
from pathlib import Path

import pytest

from docsim.errors import DataError, UsageError
from docsim.io.formats import extraction
from tests.file_makers import CASES, pdf_file, put_all, tree, word_file

TABLE = "text\noak\n"
CODE = {f"src/{name}.js": name for name in "abc"}


@pytest.mark.parametrize("given", [["code/"], ["code/*.py", "--format", "files"], ["code/*.py"]])
def test_source_files_are_copied_whole(cli, given):
    files = tree(shutil.copytree(CASES / "code", "code", ignore=shutil.ignore_patterns("__*")))
    cli("dedupe", *given, "-o", "clean")
    assert tree("clean") == {name: files[name] for name in ("a.py", "c.py")}


@pytest.mark.parametrize(
    ("files", "texts"),
    [
        ({**CODE, "package.json": "{}", "README.md": "r"}, ["r", "{}", "a", "b", "c"]),
        ({"a.py": "a", "b.py": "b", "tests/c.csv": "c"}, ["a", "b", "c"]),
        ({"a.js": "a", "package.json": "{}"}, ["a", "{}"]),
        ({**CODE, **{f"tests/{n}.csv": "1" for n in range(4)}}, ["a", "b", "c", *"1111"]),
        (
            {"a.log": "a\n".encode("utf-16-le") * 9, "b.xml": "b", "c.bin": bytes(9)},
            ["a\n" * 9, "b"],
        ),
        ({"train.csv": TABLE, "load.py": "a", "clean.py": "b", "README.md": "r"}, ["oak"]),
        ({"train.csv": TABLE + "\n" * 99_000, **CODE}, ["oak"]),
        ({"train.csv": TABLE, **{f"{n}.log": "a" for n in range(5)}}, ["oak"]),
        (
            {"train.csv": TABLE, "paper.pdf": pdf_file("a"), "cite.bib": "@misc{a,title={b}}"},
            ["oak"],
        ),
        ({"a.txt": "a", "b.md": "b", "run.py": "c"}, ["a", "b"]),
        ({"a.html": "a", "a_files/1.js": "b", "a_files/2.js": "c", "a_files/3.css": "d"}, ["a"]),
        ({"a.txt": "a", "b.pdf": pdf_file("b"), "c.docx": word_file("c")}, ["a", "b", "c"]),
    ],
)
def test_what_a_folder_is_about(read, files, texts):
    assert read(put_all("in", files)).texts == texts


def test_options_settle_what_a_folder_is_about(read):
    put_all("in", {**CODE, "a.csv": "body\noak\n"})
    assert read("in", text="body").texts == read("in", format="csv").texts == ["oak"]
    put_all("data", {"a.csv": TABLE, "b.txt": "b"})
    assert read("data", format="files").texts == [TABLE, "b"]


@pytest.mark.parametrize("name", ["in", "in/*"])
def test_binary_files_are_passed_over_and_named(read, name):
    put_all("in", {"a.py": "a", "b.py": "", "tool": b"\x7fELF\2\1\1" + bytes(99), "z.png": "png"})
    reading = read(name, format="files")
    assert reading.ids == ["a.py", "b.py"]
    assert reading.warned("2 binary files", "tool", "z.png")


def test_word_tables_count(put, read):
    put("a.docx", word_file("Dear all,", "a\tb", table=["oak", "12"]))
    assert read("a.docx").texts == ["Dear all,\na\tb\noak\n12"]


def test_scans_and_damaged_documents_are_reported_and_kept(cli):
    files = {f"scan{n}.pdf": pdf_file(*["Scanned with an app"] * (n > 1), scan=n) for n in range(4)}
    files |= {"cut.pdf": pdf_file("a")[:40], "cut.docx": word_file("a")[:900]}
    told = cli("dedupe", put_all("in", files), "-o", "out").stderr
    assert tree("out") == files
    assert all(f"{name} is kept" in " ".join(told.split()) for name in files)
    assert "no text layer" in told


@pytest.mark.parametrize("name", ["a.pdf", "a.docx"])
def test_a_damaged_document_that_is_named_is_refused(put, read, name):
    with pytest.raises(DataError, match=f"{name}: this file is damaged"):
        read(put(name, "not that"))


def test_a_word_file_that_unpacks_to_too_much(put, read):
    with pytest.raises(DataError, match="larger than"):
        read(put("a.docx", word_file("a" * 2_000_000)), max_record_size="1MB")


def test_without_the_extra(put, read, monkeypatch, request):
    monkeypatch.setattr(extraction, "find_spec", lambda name: None)
    extraction.can_read.cache_clear()
    request.addfinalizer(extraction.can_read.cache_clear)
    put("in/a.pdf", pdf_file("a"))
    for name in ("in", "in/a.pdf"):
        with pytest.raises(UsageError, match=r"pip install pypdfium2 python-docx"):
            read(name)
    put("in/b.txt", "b")
    assert read("in").warned("a.pdf", "docsim[documents]")


def test_a_skipped_file_is_still_copied(cli):
    put_all("in", {"a.txt": "oak", "b.txt": "oak", "c.txt": bytes(200)})
    assert "--on-error skip" in " ".join(cli("dedupe", "in", code=1).stderr.split())
    cli("dedupe", "in", "-o", "out", "--removed", "gone", "--on-error", "skip")
    assert (sorted(tree("out")), list(tree("gone"))) == (["a.txt", "c.txt"], ["b.txt"])


def test_a_pipe_as_one_document(read):
    with Path(put_all(".", {"a": "two\nlines"}), "a").open("rb") as stream:
        assert read(stream, format="files").texts == ["two\nlines"]


def test_a_skipped_file_that_cannot_be_copied_is_named(cli, put):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.txt", "ash")
        archive.writestr("b.txt", "oak shelf")
    put("a.zip", Path("a.zip").read_bytes().replace(b"oak", b"elm"))
    told = cli("dedupe", "a.zip", "-o", "out", "--on-error", "skip").stderr
    assert list(tree("out")) == ["a.txt"]
    assert "out lacks 1 file (b.txt)" in told


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16-le"])
def test_an_encoding_for_one_file_spares_the_others(read, encoding):
    put_all("in", {"a.txt": "előtt".encode(encoding), "b.txt": "café"})
    assert read("in", encoding=encoding).texts == ["előtt", "café"]


def test_exports_of_citations_are_read_as_records(read):
    exports = (CASES / "refs.txt").read_bytes()
    assert len(read(put_all("in", {"a.ris": exports, "b.txt": exports, "README.md": "r"})).ids) == 6
    assert len(read(put_all("txt", {"a.txt": exports})).ids) == 3
    assert len(read(put_all("notes", {"a.txt": exports, "b.txt": "b", "c.txt": "c"})).ids) == 3
