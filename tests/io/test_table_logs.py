import json
from pathlib import Path

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from docsim.errors import DataError
from tests.file_makers import make_archive, put_all, tree


def parquet(rows):
    pq.write_table(pa.Table.from_pylist(rows), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def add(name, **more):
    return {"add": {"path": f"{name}.parquet", **more}}


def remove(name):
    return {"remove": {"path": f"{name}.parquet"}}


def commit(version, *actions):
    return {f"_delta_log/{version:020}.json": "\n".join(map(json.dumps, actions))}


DATA = {f"{name}.parquet": parquet([{"text": name}]) for name in ("a", "b", "c d")}


@pytest.mark.parametrize("name", ["lake/t", "lake", "t.tar", "memory://logs/t"])
def test_a_delta_log_is_replayed(read, request, name):
    log = commit(0, add("a"), add("b")) | commit(1, remove("a"), add("c%20d"))
    put_all("lake/t", DATA | log | commit(2, add("b"), remove("b")))
    make_archive("t.tar", tree("lake"))
    store = fsspec.filesystem("memory")
    store.put("lake/t", "/logs/t", recursive=True)
    request.addfinalizer(lambda: store.rm("/logs", recursive=True))
    reading = read(name)
    assert reading.texts == ["b", "c d"]
    assert not reading.warned("without its log")


def test_a_checkpoint_stands_for_the_commits_before_it(read):
    checkpoints = {
        f"_delta_log/{10:020}.checkpoint.parquet": parquet([add("a"), add("b")]),
        f"_delta_log/{11:020}.checkpoint.{1:010}.{2:010}.parquet": parquet([add("a")]),
    }
    assert read(put_all("t", DATA | checkpoints | commit(11, remove("a")))).texts == ["b"]


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (commit(0, add("a", deletionVector={"cardinality": 1})), "Delta.*deletion vectors"),
        (commit(0, {"metaData": {"configuration": {"delta.columnMapping.mode": "id"}}}), "mapping"),
        (commit(0, {"protocol": {"readerFeatures": ["catalogManaged"]}}), "catalogManaged"),
        (commit(0, add("a", partitionValues={"year": "2031"})), "partitions"),
        (commit(0, add("gone")), r"lacks 1 file \(gone.parquet\)"),
        (commit(1, add("a")), "lacks version 0"),
        (commit(0, ["add"]), "damaged"),
        ({f"_delta_log/{0:020}.checkpoint.parquet": "cut"}, "damaged"),
        ({"metadata/v1.metadata.json": "{}"}, "Iceberg"),
        ({"metadata/00001-9f3c-4a.metadata.json": "{}"}, "Iceberg"),
        ({".hoodie/hoodie.properties": ""}, "Hudi"),
    ],
)
def test_a_table_that_cannot_be_read_right_is_refused(read, log, cause):
    with pytest.raises(DataError, match=f"^t is .*{cause}.* Export its rows as Parquet"):
        read(put_all("t", DATA | log))


def test_an_emptied_table(read):
    with pytest.raises(DataError, match="the table is empty"):
        read(put_all("t", DATA | commit(0, add("a")) | commit(1, remove("a"))))


def test_a_spark_stream_has_only_its_committed_files(read):
    log = {"_spark_metadata/0": 'v1\n{"path": "file:///out/b.parquet", "action": "add"}'}
    assert read(put_all("t", DATA | log)).texts == ["b"]


@pytest.mark.parametrize(
    ("log", "data", "name"),
    [
        (commit(0), "", "t/*.parquet"),
        (commit(0), "year=2031/", "t/year=2031"),
        ({"metadata/v1.metadata.json": "{}"}, "data/", "t/data"),
        ({".hoodie/hoodie.properties": ""}, "", "t/*.parquet"),
    ],
)
def test_files_that_are_named_past_the_log_get_a_warning(read, log, data, name):
    put_all("t", log | {data + name: content for name, content in DATA.items()})
    reading = read(name)
    assert len(reading.texts) == 3
    assert reading.warned(Path("t").absolute().as_posix(), "without its log")


def test_a_job_that_has_committed_nothing(read):
    with pytest.raises(DataError, match="only the work of a running or failed job"):
        read(put_all("t", {"_temporary/0/a.parquet": DATA["a.parquet"]}))


def test_other_folders_with_an_underscore_are_read(read):
    assert read(put_all("t", {"_old/a.csv": "text\na\n", "b.csv": "text\nb\n"})).texts == ["a", "b"]
