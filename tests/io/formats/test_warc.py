"""WARC and WET files. warcio's own iterator is the judge of what is written."""

import gzip
import io
import json
import os
import random
import sys
import threading
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from warcio import ArchiveIterator

import docsim
from docsim.errors import DataError, UsageError
from docsim.io import Corpus, Outputs
from docsim.io.formats import warc, warc_records
from tests.file_makers import http_response, make_archive, put_all, tree, warc_record

LETTER = "The café on the harbour road opens early on Monday, and the bread arrives at six."
OTHER = "Our choir meets in the old school hall, where new singers are always welcome."
RUSSIAN = "Наш хор собирается в старом школьном зале, где всегда рады новым певцам."
PAGE = f"<html><script>x = 1</script><p>{LETTER}</p></html>".encode()
INFO = warc_record("warcinfo", None, "software: a test\r\n", id="info")


def page(url, text, **headers):
    return warc_record("response", url, http_response(f"<p>{text}</p>"), **headers)


def capture(url, response, **headers):
    """A request, its response and its metadata, linked as Common Crawl links them."""
    return [
        warc_record("request", url, "GET / HTTP/1.1\r\n\r\n", id=f"ask-{url}"),
        warc_record("response", url, response, Concurrent_To=f"<urn:x:ask-{url}>", **headers),
        warc_record("metadata", url, "ms: 7\r\n", id=f"on-{url}", Concurrent_To=f"<urn:x:{url}>"),
    ]


FIRST = capture("http://a/1", http_response(PAGE))
COPY = capture("http://b/1", http_response(f"<div>{LETTER}</div>"), Date="2032-05-06T07:08:09.5Z")
SECOND = capture("http://a/2", http_response(f"<p>{OTHER}"))
REST = [
    *capture("http://a/logo", http_response(b"\x89PNG\0\r\nWARC/1.0\r\n", type="image/png")),
    *capture("http://a/old", http_response(PAGE, "Location: /1", status="301 Moved")),
    warc_record("response", "http://a/none", http_response(PAGE, status="404 Not Found")),
    warc_record("response", "dns:a", "a. 1 IN A 127.0.0.1", Content_Type="text/dns"),
    warc_record("revisit", "http://b/1", http_response(""), id="r", Refers_To="<urn:x:http://b/1>"),
]
CRAWL = [INFO, *FIRST, *COPY, *REST, *SECOND]
CLEAN = [INFO, *FIRST, *REST, *SECOND]


def members(records):
    return b"".join(map(gzip.compress, records))


def records_in(path):
    """Each record's bytes, found by warcio and then unpacked alone, as a replay tool does."""
    data = Path(path).read_bytes()
    archive = ArchiveIterator(io.BytesIO(data))
    spans = [(archive.get_record_offset(), archive.get_record_length()) for _ in archive]
    return [gzip.decompress(data[start : start + size]) for start, size in spans]


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.warc", b"".join),
        ("a.warc.gz", members),
        ("whole.warc.gz", lambda records: gzip.compress(b"".join(records))),
        ("download", members),
    ],
)
def test_pages_are_documents_and_the_rest_is_counted(put, read, name, pack):
    found = read(put(name, pack(CRAWL)), columns=["url", "date"])
    assert found.texts == [LETTER, LETTER, OTHER]
    assert found.columns["url"] == ["http://a/1", "http://b/1", "http://a/2"]
    assert found.columns["date"][1] == "2032-05-06T07:08:09.5Z"
    assert found.ids[0] == "<urn:x:http://a/1>"
    assert found.warnings == [
        f"{name}: only a WARC output gets the records that are no HTML page or text (2 non-HTML, "
        "1 redirect, 1 non-200, 1 revisit)."
    ]


def test_wet_text_is_taken_as_it_is(put, read):
    text = f"<b> is bold\n{LETTER}"
    records = [
        INFO,
        warc_record("conversion", "<http://a/b c>", text, version="1.1", Content_Type="text/plain"),
        warc_record("conversion", "http://a/i", b"\xff\xd8", Content_Type="image/jpeg"),
    ]
    found = read(put("a.warc.wet.gz", members(records)), columns=["url"])
    assert (found.texts, found.columns["url"]) == ([text], ["http://a/b c"])
    assert found.warned("1 non-text")


def chunked(body):
    pieces = [body[at : at + 7] for at in range(0, len(body), 7)]
    return b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*pieces, b""])


def packed(codec):
    return pa.compress(PAGE, codec, asbytes=True)


CHUNKED, GZIP = "Transfer-Encoding: Chunked", "Content-Encoding: gzip"
BODIES = {
    "chunked": http_response(chunked(PAGE), CHUNKED),
    "trailer": http_response(chunked(PAGE)[:-2] + b"Expires: never\r\n\r\n", CHUNKED),
    "no last line": http_response(chunked(PAGE)[:-2], CHUNKED),
    "gzip": http_response(gzip.compress(PAGE), GZIP),
    "both": http_response(chunked(gzip.compress(PAGE)), GZIP, CHUNKED),
    "deflate": http_response(zlib.compress(PAGE), "Content-Encoding: deflate"),
    "raw deflate": http_response(zlib.compress(PAGE, wbits=-15), "Content-Encoding: deflate"),
    "brotli": http_response(packed("brotli"), "content-encoding: br"),
    "zstd": http_response(packed("zstd"), "Content-Encoding: zstd"),
    "twice": http_response(gzip.compress(packed("brotli")), "Content-Encoding: br, gzip"),
    **{
        f"{coding}, stored unpacked": http_response(PAGE, f"Content-Encoding: {coding}", CHUNKED)
        for coding in ("gzip", "deflate", "br", "zstd", "UTF-8")
    },
    "no type": http_response(PAGE, type=None),
    "xhtml": http_response(PAGE, type="Application/XHTML+XML; charset=utf-8"),
    "http/2": http_response(PAGE).replace(b"HTTP/1.1 200 OK", b"HTTP/2 200"),
    "wrong charset": http_response(PAGE, type="text/html; charset=iso-8859-1"),
    "utf-16": http_response(PAGE.decode().encode("utf-16"), type="text/html; charset=utf-16"),
}


@pytest.mark.parametrize("response", BODIES.values(), ids=list(BODIES))
def test_a_body_is_read_however_it_was_sent(put, read, response):
    found = read(put("a.warc", warc_record("response", "http://a", response)))
    assert (found.texts, found.warnings) == ([LETTER], [])


def test_a_body_that_ends_within_a_chunk_is_reported(put, read):
    response = http_response(b"ff\r\n<p>Dear Ann", CHUNKED)
    found = read(put("a.warc", warc_record("response", "http://a", response)))
    assert found.texts == ["Dear Ann"]
    assert found.warned("record 1", "cut short")


@pytest.mark.parametrize(
    ("header", "meta", "options"),
    [
        ('; charset="KOI8-R"', "", {}),
        ("", "koi8-r", {}),
        ("; charset=koi8-r", "windows-1251", {}),
        ("; charset=utf-8", "koi8-r", {}),
        ("; charset=none", "koi8-r", {}),
        ("; charset=latin1", "", {"encoding": "koi8-r"}),
        ("", "", {}),
    ],
)
def test_charsets(put, read, header, meta, options):
    body = (f'<meta charset="{meta}">' * bool(meta) + RUSSIAN).encode("koi8-r")
    response = http_response(body, type=f"text/html{header}")
    found = read(put("a.warc", warc_record("response", "http://a", response)), **options)
    assert found.texts == [RUSSIAN]
    assert found.warned("record 1", "read as koi8") == (not header and not meta)


def test_a_broken_page_does_not_stop_the_run(put, read):
    long = " ".join(map(str, random.Random(0).sample(range(10**6), 3000)))
    records = [
        warc_record("response", "http://a/1", http_response(PAGE[:-15]), Truncated="length"),
        warc_record("response", "http://a/2", http_response(bytes(range(256)))),
        warc_record("response", "http://a/3", http_response("")),
    ]
    found = read(put("a.warc", b"".join(records)))
    assert found.texts == [LETTER[:-5], None, ""]
    assert found.warned("record 1", "cut short")
    assert found.warned("record 2", "counts as blank")
    for coding, codec in [("gzip", "gzip"), ("br", "brotli")]:
        body = pa.compress(long.encode(), codec, asbytes=True)[:-2000]
        response = http_response(body, f"Content-Encoding: {coding}")
        found = read(put("b.warc", warc_record("response", "http://a", response)))
        assert long.startswith(found.texts[0])
        assert len(found.texts[0]) > len(long) / 2
        assert found.warned("cut short")


@pytest.mark.parametrize("flags", [[], ["--conflicts", "check"], ["--scheduler", "local"]])
def test_a_removed_page_takes_its_request_and_metadata_along(cli, put, flags):
    put("a.warc.gz", members(CRAWL))
    result = cli("dedupe", "a.warc.gz", "-o", "b.warc.gz", "--removed", "c.warc.gz", *flags)
    assert records_in("b.warc.gz") == CLEAN
    assert records_in("c.warc.gz") == [INFO, *COPY]
    assert result.stderr.count("Warning") == 1


def test_url_and_date_never_conflict(put):
    days = [page(f"http://{n}/{n}", LETTER, Date=f"203{n}-0{n}-0{n}T00:00:00Z") for n in (1, 2)]
    result = docsim.dedupe(put("a.warc", b"".join(days)), conflicts="check")
    assert result.kept.tolist() == [True, False]


def test_options_name_the_url_and_the_date(cli, put):
    put("a.warc", b"".join(CRAWL))
    cli("dedupe", "a.warc", "--keep", "max:date", "-o", "new.warc")
    assert Path("new.warc").read_bytes() == b"".join([INFO, *COPY, *REST, *SECOND])
    cli("dedupe", "a.warc", "--within", "url", "-o", "all.warc")
    assert Path("all.warc").read_bytes() == b"".join(CRAWL)


@pytest.mark.parametrize("seed", range(20))
def test_interleaved_records_follow_their_pages(put, rewrite, monkeypatch, seed):
    """Each capture is linked in one of the ways that crawlers have, and all are shuffled."""
    chance = random.Random(seed)
    monkeypatch.setattr(warc, "BLOCK_SIZE", chance.choice([1, 900, 1 << 20]))
    captures = []
    for number in range(12):
        url, is_page = f"http://a/{number % 3}", chance.random() < 0.7
        body = http_response("<p>text", type="text/html" if is_page else "image/png")
        to_request, to_response = (f"<urn:x:{it}{number}>" for it in "qr")
        links = chance.choice(
            [({"Concurrent_To": to_response}, {}), ({}, {"Concurrent_To": to_request})]
        )
        parts = [
            warc_record("request", url, "GET /", id=f"q{number}", **links[0]),
            warc_record("response", url, body, id=f"r{number}", **links[1]),
        ]
        chance.shuffle(parts)
        parts.append(warc_record("metadata", url, "", id=f"m{number}", Refers_To=to_response))
        captures.append([(number, is_page and b"HTTP/1.1" in part, part) for part in parts])
    crawl = []
    while captures := [parts for parts in captures if parts]:
        crawl.append(chance.choice(captures[:4]).pop(0))
    pages = [number for number, is_page, _ in crawl if is_page]
    drop = [row for row in range(len(pages)) if chance.random() < 0.5]
    expected = [part for number, _, part in crawl if number not in {pages[row] for row in drop}]
    put("a.warc", b"".join(part for _, _, part in crawl))
    assert records_in(rewrite("a.warc", "b.warc.gz", drop=drop, hold=seed % 2)) == expected


@pytest.mark.parametrize("request_is_first", [True, False])
def test_records_without_links_go_by_their_neighbour(put, rewrite, request_is_first):
    pairs = [
        [warc_record("request", url, "GET /", id=f"q{url}"), page(url, LETTER)]
        for url in ("http://a", "http://b", "http://c")
    ]
    pairs = [b"".join(pair if request_is_first else pair[::-1]) for pair in pairs]
    put("a.warc", b"".join(pairs))
    assert rewrite("a.warc", "b.warc", drop=[1]).read_bytes() == pairs[0] + pairs[2]


def test_parts_of_a_crawl_share_only_its_warcinfo(put):
    put("a.warc", b"".join(CRAWL))
    masks = {"x.warc.gz": [0, 0, 1], "y.warc.gz": [1, 1, 0], "z.warc.gz": [0, 0, 0]}
    with Corpus("a.warc", {}) as corpus, Outputs(masks, [corpus]) as outputs:
        for path, mask in masks.items():
            outputs.write_kept(path, corpus, mask)
    parts = [[INFO, *REST, *SECOND], [INFO, *FIRST, *COPY], [INFO]]
    assert list(map(records_in, masks)) == parts


def test_an_output_without_records_can_be_read(put, rewrite, read):
    put("a.warc", page("http://a", LETTER))
    assert (
        list(ArchiveIterator(io.BytesIO(rewrite("a.warc", "b.warc.gz", drop=[0]).read_bytes())))
        == []
    )
    assert read("b.warc.gz").texts == read(rewrite("a.warc", "b.warc", drop=[0])).texts == []


def test_other_formats_get_the_documents(cli, put, rewrite):
    put("a.warc", b"".join(CRAWL))
    for name in ("b.jsonl", "b.csv", "b.txt"):
        cli("dedupe", "a.warc", "-o", name)
    assert json.loads(Path("b.jsonl").read_bytes().splitlines()[0]) == {
        "id": "<urn:x:http://a/1>",
        "text": LETTER,
        "url": "http://a/1",
        "date": "2031-01-01T00:00:00Z",
    }
    assert Path("b.csv").read_text("utf-8").splitlines()[0] == "id,text,url,date"
    assert Path("b.txt").read_text("utf-8").splitlines() == [LETTER, OTHER]
    extra = pa.table({"n": [5, 6, 7]})
    table = pq.read_table(rewrite("a.warc", "b.parquet", drop=[1], extra=extra))
    assert table.select(["text", "n"]).to_pydict() == {"text": [LETTER, OTHER], "n": [5, 7]}
    for target in ("c.warc", "folder/"):
        with pytest.raises(UsageError, match="cannot take"):
            rewrite("a.warc", target, extra=extra)
    assert "only when all inputs are WARC" in cli("dedupe", "b.csv", "-o", "c.warc", code=2).stderr


@pytest.mark.parametrize("names", [("1.warc.gz", "x/2.warc.wet.gz"), ("1.gz", "2.warc.open.gz")])
def test_a_folder_of_crawls_is_mirrored(cli, names):
    crawls = dict(zip(names, [members([INFO, *FIRST, *REST]), members([INFO, *COPY])], strict=True))
    put_all("crawl", crawls | {"pages.cdx": "a)/1 2031 http://a/1\n", "README.md": "A crawl\n"})
    assert "leaving out 2 other files" in cli("dedupe", "crawl", "-o", "clean/").stderr
    assert {name: records_in(f"clean/{name}") for name in tree("clean")} == {
        names[0]: [INFO, *FIRST, *REST],
        names[1]: [INFO],
    }
    make_archive("crawl.zip", crawls)
    cli("dedupe", "crawl.zip", "-o", "all.warc.gz")
    assert records_in("all.warc.gz") == [INFO, *FIRST, *REST, INFO]


@pytest.mark.parametrize("flags", [[], ["--stream"]])
@pytest.mark.parametrize("pack", [b"".join, members])
def test_pipes(cli, put, flags, pack):
    tail = REST[:3]
    put("a.warc", data := pack([*CRAWL[:7], *SECOND, *tail]))
    for name in ("-", "a.warc"):
        result = cli("dedupe", name, "-o", "-", *flags, stdin=data)
        assert result.stdout_bytes == b"".join([INFO, *FIRST, *SECOND, *tail])
    result = cli("dedupe", "-", "-o", "-", "--format", "jsonl", *flags, stdin=data)
    assert [json.loads(line)["text"] for line in result.stdout.splitlines()] == [LETTER, OTHER]


def test_a_live_pipe_gives_a_page_before_the_next_arrives():
    reading, writing = os.pipe()
    os.write(writing, INFO + page("http://a", LETTER))
    giving_up = threading.Timer(120, os.close, [writing])
    giving_up.start()
    with os.fdopen(reading, "rb") as pipe, Corpus(pipe, {}) as corpus:
        texts = next(corpus.batches(once=True)).texts.to_pylist()
        was_open = giving_up.is_alive()
        giving_up.cancel()
    assert (texts, was_open) == ([LETTER], True)
    os.close(writing)


GOOD, LAST = page("http://a/1", LETTER), page("http://a/2", OTHER)
BOMB = http_response(gzip.compress(b" " * 10**6), GZIP)
FAULTS = {
    "not a WARC record": b"some\r\nlines\r\n",
    "no valid Content-Length": GOOD.replace(b"Content-Length: ", b"Content-Length: -"),
    "does not end at its Content-Length": GOOD.replace(b"<p>", b"<p class=longer>"),
    "record 2: the record is larger": page("http://big", "\r\nWARC/1.0\r\n" * 2000),
    "unpacked, the record is larger": warc_record("response", "http://bomb", BOMB),
}


@pytest.mark.parametrize(("cause", "bad"), FAULTS.items(), ids=list(FAULTS))
def test_a_bad_record_stops_the_run_or_is_skipped(cli, put, cause, bad):
    put("a.warc", GOOD + bad + LAST)
    command = ["dedupe", "a.warc", "-o", "b.warc", "--max-record-size", "10KB"]
    message = " ".join(cli(*command, code=1).stderr.split())
    assert "a.warc, record 2" in message
    assert cause in message
    assert "Skipped a.warc, record 2" in cli(*command, "--on-error", "skip").stderr
    assert Path("b.warc").read_bytes() == GOOD + LAST


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_that_is_cut_anywhere_keeps_its_whole_records(put, read, pack):
    for size in range(2, len(pack(LAST)) - 20, 7):
        put("a.warc", pack(GOOD) + pack(LAST)[:size])
        with pytest.raises(DataError, match="record 2"):
            read("a.warc")
        found = read("a.warc", on_error="skip")
        assert (found.texts, found.skipped) == ([LETTER], 1)


def text_record(number, text):
    return warc_record("conversion", f"http://a/{number}", text, Content_Type="text/plain")


@pytest.mark.parametrize("limit", ["300B", "1MB"])
@pytest.mark.parametrize("chunk", [7, 1 << 17])
def test_a_length_that_is_too_long_loses_no_other_record(put, read, monkeypatch, limit, chunk):
    monkeypatch.setattr(warc_records, "CHUNK_SIZE", chunk)
    texts = [f"page {number}" for number in range(4)]
    records = [text_record(number, text) for number, text in enumerate(texts)]
    size = len(records[0])
    for excess in [*range(5, 3 * size), 10**17]:
        if excess % size <= 4 and excess < 10**17:
            continue  # it ends where a later record does, like a record that holds an archive
        bad = records[1].replace(b"Length: 6", b"Length: %d" % (6 + excess))
        put("a.wet", b"".join([records[0], bad, *records[2:]]))
        found = read("a.wet", on_error="skip", max_record_size=limit)
        assert (found.texts, found.skipped) == ([texts[0], *texts[2:]], 1), excess


@pytest.mark.parametrize("limit", ["1KB", "1MB"])
def test_an_archive_within_a_record_is_not_read(put, read, limit):
    inner = warc_record("resource", "http://a/old.warc", GOOD * 9)
    found = read(put("a.warc", inner + LAST), on_error="skip", max_record_size=limit)
    assert (found.texts, found.skipped) == ([OTHER], limit == "1KB")


@pytest.mark.parametrize(
    "text", ["use ESC \x1b$B to switch", "Oak shelf \b\b\b\b\b for sale", f"\0\x1b$B{LETTER}"]
)
def test_valid_utf8_stays_as_it_is(put, read, text):
    found = read(put("a.wet", text_record(1, text)))
    assert (found.texts, found.warnings) == ([text], [])


@pytest.mark.parametrize("charset", ["none", "utf-8", "iso-8859-1", "windows-1251"])
def test_damaged_utf8_is_no_other_encoding(put, read, charset):
    bodies = [f"{RUSSIAN}я".encode()[:-1], b"\xff" + RUSSIAN.encode()]
    responses = (http_response(body, type=f"text/html; charset={charset}") for body in bodies)
    found = read(put("a.warc", b"".join(warc_record("response", "a", it) for it in responses)))
    assert found.texts == [RUSSIAN, f"\ufffd{RUSSIAN}"]
    assert found.warned("record 1", "cut short")


@pytest.mark.parametrize(
    ("text", "charset"), [("日本語の頁", "iso-2022-jp"), ("a café", "latin1"), (OTHER, "utf-16-le")]
)
def test_encodings_that_resemble_utf8(put, read, text, charset):
    response = http_response(text.encode(charset), type=f"text/html; charset={charset}")
    assert read(put("a.warc", warc_record("response", "a", response))).texts == [text]


@pytest.mark.parametrize("flags", [[], ["--scheduler", "local"]])
def test_many_files_get_few_warnings(cli, flags):
    put_all("sound", {f"{n}.warc": INFO + FIRST[0] + page(f"http://{n}", LETTER) for n in range(6)})
    assert "Warning" not in cli("dedupe", "sound", "-o", "a.jsonl", *flags).stderr
    put_all("mixed", {f"{n}.warc": b"".join([*FIRST, *REST * (n + 1)]) for n in range(6)})
    stderr = " ".join(cli("dedupe", "mixed", "-o", "b.jsonl", *flags).stderr.split())
    assert (stderr.count("no HTML page"), stderr.count("Further files")) == (3, 1)


def test_a_file_of_metadata_alone_gets_a_warning(put, read):
    assert read(put("a.warc", INFO + FIRST[2])).warned("(1 metadata)")


@pytest.mark.parametrize(
    ("others", "texts"),
    [
        ({"a.jsonl": '{"text": "oak"}\n'}, ["oak"]),
        ({"a.txt": "oak", "b.txt": "elm"}, ["oak", "elm"]),
    ],
)
def test_tables_and_documents_come_before_a_larger_archive(read, others, texts):
    put_all("both", others | {"1.wet": text_record(1, LETTER)})
    found = read("both")
    assert found.texts == texts
    assert found.warned("leaving out", "1.wet", "web archives")
    assert read("both", format="warc").texts == [LETTER]


def test_a_wet_file_is_not_parsed_again_to_be_written(put, rewrite, monkeypatch):
    records = [INFO, text_record(1, "a"), text_record(2, "b"), INFO, text_record(3, "c"), INFO]
    monkeypatch.delattr(warc.WarcFile, "_read_again")
    written = rewrite(put("a.wet", b"".join(records)), "b.wet", drop=[1], hold=True)
    assert written.read_bytes() == b"".join(records[:2] + records[3:])


def test_a_live_pipe_of_gzip_members_is_batched_as_it_arrives():
    reading, writing = os.pipe()
    os.write(writing, members(text_record(number, "oak") for number in range(20)))
    giving_up = threading.Timer(120, os.close, [writing])
    giving_up.start()
    with os.fdopen(reading, "rb") as pipe, Corpus(pipe, {}) as corpus:
        batches = corpus.batches(once=True)
        sizes = [len(next(batches))]
        while sum(sizes) < 20:
            sizes.append(len(next(batches)))
        was_open = giving_up.is_alive()
        giving_up.cancel()
    assert was_open
    assert len(sizes) <= 2
    os.close(writing)


def test_the_stream_warning_promises_jsonl_only_for_tables(cli):
    stderr = cli("dedupe", "-", "--stream", "-o", "b.warc", stdin=GOOD).stderr
    assert "a table goes there as JSONL" in " ".join(stderr.split())


@pytest.mark.parametrize(
    "line",
    [
        b"warc-date :\t2030 \r\n",
        b"WARC-Date: 20\r\n 30\r\n\t: 1\r\n",
        b"no colon\r\nWARC-Date:caf\xe9\n",
        b"WARC-Date: caf\xc3\xa9\r\nWARC-Date: again\r\n",
    ],
)
def test_headers_are_read_as_warcio_reads_them(put, read, line):
    data = text_record(1, "oak").replace(b"WARC-Date: 2031-01-01T00:00:00Z\r\n", line)
    expected = next(ArchiveIterator(io.BytesIO(data))).rec_headers.get_header("WARC-Date")
    assert read(put("a.wet", data), columns=["date"]).columns["date"] == [expected]


def test_odd_gaps_between_records_are_kept(put, rewrite):
    data = GOOD + b"\r\n\n" + LAST[:-2] + GOOD[:-4] + LAST
    assert rewrite(put("a.warc", data), "b.warc").read_bytes() == data
    put("c.warc", GOOD[:-4])
    assert rewrite(("c.warc", "a.warc"), "b.warc").read_bytes() == GOOD + data


def test_trim_writes_only_tables(cli, put):
    put(
        "a.warc",
        page("http://a", f"{LETTER} {OTHER}") + page("http://b", f"Hello. {LETTER} {OTHER}"),
    )
    for target in ("b.warc.gz", "folder/"):
        assert "not cut in place" in cli("trim", "a.warc", "-o", target, code=2).stderr
    cli("trim", "a.warc", "-o", "b.jsonl", "--unit", "words:10")
    row = json.loads(Path("b.jsonl").read_bytes().splitlines()[1])
    assert (row["text"].strip(), row["url"]) == ("Hello.", "http://b")


def test_a_missing_warcio_is_asked_for(cli, put, monkeypatch):
    monkeypatch.setitem(sys.modules, "warcio", None)
    assert "docsim[warc]" in cli("dedupe", put("a.warc", GOOD), code=2).stderr


def test_a_file_that_is_no_warc_is_refused(put, read):
    with pytest.raises(DataError, match="not a file in warc format"):
        read(put("a.warc", "some text\n"))
    assert read(put("b.warc", GOOD), format="txt").texts[0] == "WARC/1.0"
