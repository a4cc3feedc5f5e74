"""Any bytes give records or an error of ours, with work and memory that grow linearly."""

import encodings
import pkgutil
import random
import re
import sys
import tracemalloc

import pytest

from docsim.io.formats.bibtex import _Brackets
from tests.file_makers import http_response, warc_record
from tests.parsers import VALID, texts_of

ISOLATED = ("docx", "xlsx", "pdf")  # whose work is another process's, and is limited there


def mutated(data, generator):
    for _ in range(generator.choice([1, 1, 1, 2, 4])):
        at, other = generator.randrange(len(data) + 1), generator.randrange(len(data) + 1)
        piece = generator.choice([b"", generator.randbytes(2), data[other : other + 9]])
        data = data[:at] + piece + data[at + generator.choice([0, 1, 5, 50]) :]
    return data


@pytest.mark.parametrize("kind", VALID)
def test_any_bytes_give_texts_or_an_error(kind):
    generator = random.Random(kind)
    assert any(texts_of(kind, VALID[kind], "."))
    files = [generator.randbytes(size) for size in (0, 1, 9, 300)]
    files += [mutated(VALID[kind], generator) for _ in range(25)]
    readings = [texts_of(kind, data, ".") for data in files]
    assert any(readings)
    for data, texts in zip(files, readings, strict=True):
        assert len("".join(filter(None, texts or []))) <= 100 + 4 * len(data)


@pytest.mark.parametrize("data", [b"\xa0", "\u2003,\u2003\n,\n".encode(), b'" "\n', b"\x1f"])
def test_a_table_of_nothing_but_blank_names_has_no_texts(data):
    assert not any(it.strip() for it in texts_of("csv", data, ".") or [])


def cost(kind, data):
    """Return the lines of Python that reading runs, and its peak of memory."""
    lines, tracer = 0, sys.gettrace()

    def count(*_):
        nonlocal lines
        lines += 1
        return count

    tracemalloc.start()
    sys.settrace(count)
    try:
        texts_of(kind, data, ".")
        return lines, tracemalloc.get_traced_memory()[1]
    finally:
        sys.settrace(tracer)
        tracemalloc.stop()


def assert_linear(kind, before, piece, after, times=10):
    files = [before + piece * count + after for count in (times, 4 * times)]
    texts_of(kind, files[0], ".")  # which imports and compiles
    (lines, memory), (more_lines, more_memory) = (cost(kind, data) for data in files)
    assert more_lines < 5 * lines, piece
    assert more_memory < memory + 200_000 + 500 * len(files[1]), piece


@pytest.mark.parametrize("kind", [it for it in VALID if it not in ISOLATED])
def test_repeating_any_piece_costs_in_proportion(kind):
    generator, data = random.Random(kind), VALID[kind]
    for size in (2, 12):
        at = generator.randrange(len(data))
        assert_linear(kind, data[:at], data[at : at + size], data[at:])


@pytest.mark.parametrize(
    ("kind", "before", "piece", "after"),
    [
        ("bib", b"", b"@misc{a,title={{}{}{}{}{}{}\n", b""),
        ("bib", b"", b"@comment{{}{}{\\}}", b""),
        ("bib", b"@misc{a,", b"file={\\}," * 5, b"}"),
        ("bib", b"", b'@string{s="a"}@string{t=s#s#s#s#s#s}\n' * 2, b""),
    ],
)
def test_what_is_never_closed_is_not_searched_again(kind, before, piece, after):
    assert_linear(kind, before, piece, after, times=20)


@pytest.mark.parametrize(
    ("kind", "before", "piece", "after"),
    [
        ("bib", b"@misc{a,title={b}}\n@misc{", b" ", b"a={b}}"),
        ("bib", b"@misc{a,title={b}", b",", b"}"),
        ("ris", b"TY  - JOUR\nTI  - ", b"a", b"\nER  - \n"),
        ("ris", b"TY  - JOUR\nTI  - Authors", b"-", b"a\nER  - \n"),
        ("ris", b"TY  - JOUR\nTI  - a\nSP  - ", b"0", b"!\nER  - \n"),
        ("ris", b"TY  - JOUR\nTI  - a\nER  - \nRecord #1 of 2\nProvider:", b" ", b"\na"),
        ("jsonl", b'["a"]', b"\n", b'"b"'),
        ("html", b"a", b"<a ", b""),
        ("txt", b"", b"\xef\xbb\xbf" * 4, b"a"),
    ],
)
def test_patterns_do_not_backtrack_through_a_long_run(kind, before, piece, after):
    """A pattern's steps cannot be counted, but at this length a quadratic one takes minutes."""
    assert texts_of(kind, before + piece * 150_000 + after, ".")


def closing_by_scan(data, start, stop):
    wanted = {b"{": b"}", b"(": b")", b'"': b'"'}[data[start : start + 1]]
    for brackets in (re.compile(rb'(?s)\\.|[{}")]'), re.compile(rb'[{}")]')):
        depth, is_quoted = 0, False
        for found in brackets.finditer(data, start + 1, stop):
            if found[0] == wanted and depth == 0 and not is_quoted:
                return found.end()
            is_quoted ^= found[0] == b'"' and wanted == b")" and depth == 0
            depth += (found[0] == b"{") - (found[0] == b"}")
    return None


def test_the_index_of_brackets_agrees_with_a_scan():
    generator = random.Random(0)
    for _ in range(500):
        data = bytes(generator.choices(b'{{}}()"\\a', k=25))
        brackets, stop = _Brackets(data), generator.randint(10, 30)
        for start in (at for at, byte in enumerate(data) if byte in b'{("'):
            assert brackets.closing(start, stop) == closing_by_scan(data, start, stop)


def test_every_codec_of_python_may_be_declared():
    names = [module.name.encode() for module in pkgutil.iter_modules(encodings.__path__)]
    body = b"hello caf\xe9 +2AA- \\ud800 \\N xn--a"
    pages = (http_response(b"<meta charset=%s>%s" % (name, body)) for name in names)
    crawl = b"".join(warc_record("response", f"u{at}", it) for at, it in enumerate(pages))
    message = (
        b"From a@b\nSubject: =?%s?q?=E9?=\nContent-Type: text/plain; charset=%s; name*=%s''%%E9"
    )
    mail = b"".join(message % (name, name, name) + b"\n\n%s\n" % body for name in names)
    assert len(texts_of("warc", crawl, ".")) == len(texts_of("mbox", mail, ".")) == len(names)
