import bz2
import gzip
import io
import lzma
import random
import threading
import zlib
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pytest

from docsim.errors import DataError
from docsim.io import Corpus
from docsim.io.storage import compression
from docsim.io.storage.compression import DamagedError, compressing
from docsim.io.storage.files import File
from tests.file_makers import CASES, make_archive
from tests.texts import SAMPLE

LONG = CASES / "long_window.jsonl.zst"


def test_zstd_with_a_long_window(cli, read):
    assert len(read(LONG).texts) == 3
    cli("dedupe", LONG, "-o", "out.jsonl.zst")
    assert read("out.jsonl.zst").texts == ["oak shelf", "plum jam"]


def test_a_long_window_in_a_later_frame(put, read):
    content = pa.compress(b'{"text": "elm"}\n', "zstd", asbytes=True) + LONG.read_bytes()
    assert len(read(put("a.jsonl.zst", content)).texts) == 4
    with pytest.raises(DataError, match="cut off"):
        read(put("a.jsonl.zst", content[:-6]))


@pytest.mark.parametrize("size", [1, 1 << 16, 1 << 17, 400_000])
def test_zstd_frames_of_any_size(put, size):
    parts = [random.Random(size).randbytes(size), b"", bytes(size)]
    skippable = b"\x50\x2a\x4d\x18\2\0\0\0ab"
    put("a", b"".join(skippable + pa.compress(part, "zstd", asbytes=True) for part in parts))
    assert b"".join(chunk for chunk, _ in File("a").chunks()) == b"".join(parts)


@pytest.fixture(params=["isal", "zlib"])
def library(request, monkeypatch):
    if request.param == "isal":
        pytest.importorskip("isal")
    else:
        monkeypatch.setattr(compression, "_isal", lambda: None)


def prose(size):
    words = SAMPLE.read_bytes().split()
    return b" ".join(random.Random(size).choices(words, k=size // 3 + 1))[:size]


def packed(content, kind, threads=1, step=1 << 30):
    file = io.BytesIO()
    with compressing(file, kind, threads) as stream:
        for start in range(0, len(content), step):
            stream.write(memoryview(content)[start : start + step])
    return file.getvalue()


@pytest.mark.parametrize("size", [0, 1, 40_000, 40_001, 130_000, 1_000_000])
def test_gzip_is_one_member_whatever_the_threads(library, monkeypatch, size):
    monkeypatch.setattr(compression, "_GZIP_BLOCK", 40_000)
    content = prose(size)
    stored = packed(content, "gzip")
    member = zlib.decompressobj(wbits=31)
    assert (member.decompress(stored), member.eof, member.unused_data) == (content, True, b"")
    assert pa.input_stream(pa.py_buffer(stored), compression="gzip").read() == content
    assert packed(content, "gzip", 3, 999) == packed(content, "gzip", 8) == stored


@pytest.mark.parametrize("size", [0, 5_000_000])
def test_zstd_is_one_frame_whatever_the_threads(size):
    content = prose(size)
    stored = packed(content, "zstd")
    frame = compression._zstd().ZstdDecompressor()
    assert (frame.decompress(stored), frame.eof, frame.unused_data) == (content, True, b"")
    assert packed(content, "zstd", 3, 9999) == stored


@pytest.mark.parametrize(("kind", "module"), [("bz2", bz2), ("xz", lzma)])
def test_the_other_compressions(kind, module):
    assert module.decompress(packed(prose(9000), kind, 2)) == prose(9000)


def test_a_flush_passes_on_all_that_was_written(library):
    file, reader = io.BytesIO(), zlib.decompressobj(wbits=31)
    with compressing(file, "gzip", 2) as stream:
        stream.write(b"oak shelf\n")
        stream.flush()
        assert reader.decompress(file.getvalue()) == b"oak shelf\n"
        stream.write(b"oak shelf\n")
    assert gzip.decompress(file.getvalue()) == b"oak shelf\n" * 2


def test_gzip_members_and_padding(library, put):
    put("a", gzip.compress(b"oak") + gzip.compress(b"") + gzip.compress(b" shelf") + bytes(9))
    assert b"".join(chunk for chunk, _ in File("a").chunks()) == b"oak shelf"


def until_damage(name):
    content = []
    with pytest.raises(DamagedError, match="cut off or damaged") as caught:  # noqa: PT012
        for chunk, _ in File(name).chunks():
            content.append(chunk)
    return b"".join(content), str(caught.value)


@pytest.mark.parametrize("damage", ["early cut", "late cut", "no trailer", "checksum", "garbage"])
def test_damaged_gzip_gives_what_zlib_would(put, monkeypatch, damage):
    stored = gzip.compress(content := prose(2_000_000), 1)
    damaged = {
        "early cut": stored[:900],
        "late cut": stored[:-900],
        "no trailer": stored[:-8],
        "checksum": stored[:-8] + bytes(4) + stored[-4:],
        "garbage": stored + b"oak",
    }
    saved, message = until_damage(put("a", damaged[damage]))
    assert saved
    assert content.startswith(saved)
    monkeypatch.setattr(compression, "_isal", lambda: None)
    assert until_damage("a") == (saved, message)


KINDS = ["gzip", "bz2", "xz", "zstd"]


@pytest.mark.parametrize("padding", [0, 1, 4, 300_000])
@pytest.mark.parametrize("kind", KINDS)
def test_every_stream_is_read_and_padding_is_skipped(library, put, kind, padding):
    parts = [b"oak", b"", prose(200_000), b"elm"]
    put("a", b"".join(packed(part, kind) + bytes(padding) for part in parts))
    assert b"".join(chunk for chunk, _ in File("a").chunks()) == b"".join(parts)


@pytest.mark.parametrize("kind", KINDS)
def test_whatever_else_follows_a_stream_is_an_error(library, put, kind):
    second = packed(b"elm", kind)
    cut = [second[:size] for size in range(1, len(second))]
    for rest in [*cut, b"x", b"oak shelf" * 9, bytes(8) + b"x", b"x" + second[1:]]:
        assert until_damage(put("a", packed(b"oak", kind) + rest))[0].startswith(b"oak")


@pytest.mark.parametrize("kind", KINDS)
def test_streams_in_and_around_an_archive(put, read, kind):
    first, second = (packed(b'{"text": "%s"}\n' % word, kind) for word in (b"oak", b"elm"))
    assert read(make_archive("a.zip", {"a.jsonl": first + bytes(4) + second})).texts == [
        "oak",
        "elm",
    ]
    with pytest.raises(DataError, match="cut off or damaged"):
        read(make_archive("a.zip", {"a.jsonl": first + b"x" + second[1:]}))
    tars = [Path(make_archive("a.tar", {f"{it}.txt": it})).read_bytes() for it in "ab"]
    joined = b"".join(packed(tar, kind) + bytes(4) for tar in tars)
    assert read(put("b.tar", joined)).texts == ["a", "b"]
    for damaged in (joined + b"oak", packed(tars[0] + b"oak", kind)):
        with pytest.raises(DataError, match="cannot be unpacked"):
            read(put("b.tar", damaged))


def test_joined_zip_files_get_a_warning(put, read):
    zips = [Path(make_archive("a.zip", {f"{it}.txt": it})).read_bytes() for it in "ab"]
    assert read(put("b.zip", b"".join(zips))).warned("zip files are joined")


@pytest.fixture
def shards(put):
    lines = SAMPLE.read_bytes().splitlines(keepends=True)
    for number in range(5):
        put(f"in/{number}.jsonl.gz", gzip.compress(b"".join(lines[number::5] * 8), 1))


@pytest.mark.parametrize("ahead", [1, 1 << 20])
def test_reading_ahead_changes_nothing(shards, ahead):
    def reading(**options):
        with Corpus("in", {}, threads=3) as corpus:
            batches = list(corpus.batches(**options))
            assert sum(batch.size for batch in batches) == corpus.size
        return [batch.texts for batch in batches]

    assert reading(ahead=ahead) == reading()


def test_shards_are_decompressed_once_and_several_at_a_time(shards, monkeypatch):
    started, pieces = [], compression._pieces
    third = threading.Event()

    def counted(*arguments):
        started.append(threading.current_thread())
        if len(started) == 3:
            third.set()
        assert third.wait(10)
        return pieces(*arguments)

    monkeypatch.setattr(compression, "_pieces", counted)
    with Corpus("in", {}, threads=3) as corpus:
        list(corpus.batches(ahead=1 << 20))
    assert len(started) == 5


def test_damage_that_is_read_ahead_is_told_in_its_place(shards, put, read):
    put("in/3.jsonl.gz", gzip.compress(b'{"text": "oak"}\n{"text": "elm"}\n')[:-8])
    with pytest.raises(DataError, match=r"3.jsonl.gz, line 3: the gzip data is cut off"):
        read("in")
    assert read("in", on_error="skip").skipped == 1


def test_a_reading_that_is_given_up_leaves_no_thread(shards):
    with Corpus("in", {}, threads=3) as corpus:
        with closing(corpus.batches(ahead=1)) as batches:
            next(batches)
        assert not [it for it in threading.enumerate() if it.name == "docsim-read-ahead"]
        assert sum(map(len, corpus.batches())) == 8 * 326
