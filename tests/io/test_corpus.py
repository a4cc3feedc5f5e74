import bz2
import gzip
import io
import json
import lzma
import os
import pickle
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from docsim.errors import DataError, DocsimWarning, UsageError
from docsim.io import Corpus, Outputs, Paths

LINES = [json.dumps({"id": n, "text": f"text {n * n}"}) + "\n" for n in range(20_000)]
CONTENT = "".join(LINES).encode()
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def texts_of(batches):
    return [text for batch in batches for text in batch.texts.to_pylist()]


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compression(put, read, rewrite, suffix):
    packed = COMPRESSORS[suffix](CONTENT)
    assert len(read(put("misnamed.jsonl", packed + packed)).texts) == 2 * len(LINES)
    rewrite(put("a.jsonl", CONTENT), f"b.jsonl.{suffix}")
    assert rewrite(f"b.jsonl.{suffix}", "c.jsonl").read_bytes() == CONTENT

    # bzip2 gives nothing of a block that is cut off, so the first line gets a stream of its own.
    first, rest = (
        COMPRESSORS[suffix](part) for part in (LINES[0].encode(), CONTENT[len(LINES[0]) :])
    )
    name = put(f"cut.jsonl.{suffix}", first + rest[: len(rest) * 3 // 4])
    salvaged = read(name, on_error="skip")
    assert (salvaged.ids, salvaged.skipped) == (list(range(len(salvaged.ids))), 1)
    with pytest.raises(DataError, match=f"{name}, line {len(salvaged.ids) + 1}: .*cut off"):
        read(name)


def test_many_files_and_globs(put, read):
    put("d/b.jsonl", '{"id":1,"text":"b"}')
    put("d/a[1].csv", "ID,Text\nx,a\n")
    put("d/c.jsonl", "")
    assert read("d/*").ids == read("d").ids == ["x", "1"]
    assert read("d/a[1].csv").texts == ["a"]
    twice = read(Paths(["d/b.jsonl", "d/../d/b.jsonl"]))
    assert twice.texts == ["b"]
    assert twice.warned("more than once")
    for missing in ("d/*.tsv", "d/e.csv"):
        with pytest.raises(DataError, match="d/"):
            Corpus(missing, {})


def test_an_unknown_extension_needs_a_format(put, read):
    with pytest.raises(UsageError, match='`format="txt"` only if each line'):
        read(put("a.log", "one\ntwo\n"))
    assert read("a.log", format="txt").texts == ["one", "two"]


@pytest.mark.parametrize("format", ["jsonl.gz", "csv", "parquet", "xlsx"])
def test_urls(read, rewrite, tmp_path, format):
    folder = f"memory://{tmp_path.name}"
    rewrite(["a", "b"], f"{folder}/a.{format}")
    assert read(f"{folder}/*.{format}").texts == read(folder).texts == ["a", "b"]
    with pytest.raises(UsageError, match="is the input"):
        rewrite(folder, f"{folder}/a.{format}")
    assert len(fsspec.filesystem("memory").find(folder)) == 1


@pytest.mark.parametrize("format", ["jsonl", "jsonl.gz", "parquet", "arrow", "xlsx"])
def test_a_stream_can_be_read_twice(rewrite, format):
    with Corpus(io.BytesIO(rewrite(["a", "b"], f"a.{format}").read_bytes()), {}) as corpus:
        assert texts_of(corpus.batches()) == texts_of(corpus.batches()) == ["a", "b"]
        assert (corpus.size, corpus.fingerprint()) == (None, None)


@pytest.mark.parametrize(
    ("format", "lines"),
    [
        ("jsonl", [b'{"text":"a"}\n', b'{"text":"b"}\n']),
        ("csv", [b"id,text\n1,a\n", b"2,b\n"]),
        ("txt", [b"a\n", b"b\n"]),
    ],
)
def test_a_live_pipe_is_not_waited_for(format, lines):
    source, sink = os.pipe()
    os.set_blocking(source, False)  # a read that would wait ends the input instead
    with os.fdopen(source, "rb") as pipe, os.fdopen(sink, "wb", 0) as feed:
        batches = Corpus(pipe, {"format": format}).batches(once=True)
        for line, text in zip(lines, "ab", strict=True):
            feed.write(line)
            assert texts_of([next(batches)]) == [text]


def test_reading_again_repeats_no_warning(put, block_size):
    block_size(64)
    put("a.csv", ("Title\nid;text\n" + "1;café\nbad\n" * 30).encode("cp1252"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        corpus = Corpus("a.csv", {"on_error": "skip"})
        next(corpus.batches())
        for _ in range(2):
            assert len(texts_of(corpus.batches())) == corpus.skipped == 30
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == len(set(messages)) == 3 + 10 + 1
    assert "30 bad rows" in messages[-1]


@pytest.mark.parametrize("format", ["jsonl", "csv.gz", "parquet"])
def test_sizes_add_up(put, rewrite, format):
    corpus = Corpus(rewrite(put("a.jsonl", CONTENT), f"b.{format}"), {})
    assert sum(batch.size for batch in corpus.batches()) == corpus.size


def test_a_change_of_the_input_is_noticed(put):
    corpus = Corpus(put("a.txt", "a\n"), {})
    before = corpus.fingerprint()
    assert before == json.loads(json.dumps(before)) == Corpus("a.txt", {}).fingerprint()
    assert before != Corpus("a.txt", {"encoding": "cp1252"}).fingerprint()
    list(corpus.batches())
    assert before != Corpus(put("a.txt", "bb\n"), {}).fingerprint()
    with pytest.raises(DataError, match="changed"), Outputs(["b.txt"], [corpus]) as outputs:
        outputs.write_kept("b.txt", corpus, np.array([True]))


def test_shards_cover_the_corpus(put):
    put("a.jsonl", b"\xef\xbb\xbf" + CONTENT)
    put("b.csv", "id,text\n1,c\n")
    pq.write_table(
        pa.table({"id": range(9), "text": ["d" * 99_000 + str(n) for n in range(9)]}),
        "c.parquet",
        row_group_size=2,
    )
    corpus = Corpus(Paths(["a.jsonl", "b.csv", "c.parquet"]), {})
    shards = pickle.loads(
        pickle.dumps([part for it in corpus.whole_shards() for part in it.split(100_000)])
    )
    assert [shard.index for shard in shards] == [0] * 8 + [1] + [2] * 5
    assert texts_of(b for shard in shards for b in shard.batches()) == texts_of(corpus.batches())


def test_shards_give_true_line_numbers(put):
    put("a.jsonl", CONTENT.replace(b"\n", b"\r\n") + b"\noops")
    with pytest.raises(DataError, match="line 20002"):
        list(Corpus("a.jsonl", {}).shard(0).split(100_000)[-1].batches())
    shard = Corpus("a.jsonl", {"on_error": "skip"}).shard(0).split(100_000)[-1]
    list(shard.batches())
    assert shard.skipped == 1


def test_many_files_alike_are_not_each_announced(put, read):
    for number in range(20):
        put(f"{number}.csv", f"id;text\n{number};a\n")
    reading = read("*.csv")
    assert (len(reading.texts), len(reading.warnings)) == (20, 4)


def test_padded_labels_are_joined_with_a_word():
    rows = [{"text": "a", "label": "tax"}, {"text": "b", "label": " tax "}]
    with pytest.warns(DocsimWarning, match="item 1: labels with spaces around them"):
        assert Corpus(rows, {}, labels=True).read().labels.to_pylist() == ["tax", "tax"]


def test_a_saved_index_is_not_taken_for_documents(read):
    with pytest.raises(UsageError, match="is a saved index"):
        read(Path(__file__).parents[1] / "index" / "version-1.docsim")


def test_a_remote_name_may_have_brackets(read, rewrite, tmp_path):
    rewrite(["a"], url := f"memory://{tmp_path.name}/a[1].csv")
    assert read(url).texts == ["a"]
