"""Hugging Face's splits and saved data sets, without the library. tests/producers has it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import docsim
from docsim.errors import DataError, UsageError
from docsim.io import Corpus
from tests.file_makers import make_archive, tree

OAK, PLUM, KITE = "an oak shelf for the hall", "plum jam with cloves", "a red kite hunts at noon"
SPLITS = {"train": [[OAK, PLUM], [OAK], [KITE]], "test": [[PLUM, KITE]]}
FEATURES = {
    "text": {"dtype": "string", "_type": "Value"},
    "label": {"names": ["no", "yes"], "_type": "ClassLabel"},
}
METADATA = {b"huggingface": json.dumps({"info": {"features": FEATURES}}).encode()}


def write_stream(path, texts):
    table = pa.table({"text": texts, "label": [1] * len(texts)}, metadata=METADATA)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


@pytest.fixture(autouse=True)
def saved(in_empty_folder):
    for split, shards in SPLITS.items():
        (folder := Path("saved", split)).mkdir(parents=True)
        names = [f"data-{at:05}-of-{len(shards):05}.arrow" for at in range(len(shards))]
        for name, texts in zip([*names, "cache-1a.arrow"], [*shards, ["cached"]], strict=True):
            write_stream(folder / name, texts)
        state = {"_data_files": [{"filename": name} for name in names], "_fingerprint": "abc"}
        state |= {"_format_columns": ["text", "label"], "_split": split}
        counts = {it: {"name": it, "num_examples": 9, "shard_lengths": [4, 5]} for it in SPLITS}
        (folder / "state.json").write_text(json.dumps(state))
        (folder / "dataset_info.json").write_text(
            json.dumps({"features": FEATURES, "splits": counts})
        )
    Path("saved/dataset_dict.json").write_text(json.dumps({"splits": list(SPLITS)}))


def described(folder, name):
    return json.loads(Path(folder, f"{name}.json").read_text())


def load(folder):
    """The texts of a data set, or of each split, found as the library finds them."""
    if Path(folder, "dataset_dict.json").exists():
        return [(it, load(f"{folder}/{it}")) for it in described(folder, "dataset_dict")["splits"]]
    names = [file["filename"] for file in described(folder, "state")["_data_files"]]
    tables = [pa.ipc.open_stream(Path(folder, name).read_bytes()).read_all() for name in names]
    assert all(table.schema.metadata == METADATA for table in tables)
    return pa.concat_tables(tables)["text"].to_pylist()


def test_only_the_listed_shards_are_read_in_their_order(read):
    shutil.copytree("saved/test", "saved/stale")
    found = read("saved")
    assert found.texts == [OAK, PLUM, OAK, KITE, PLUM, KITE]
    assert found.warned("leaving out 6 other files", "stale/cache-1a.arrow")
    assert read("saved/train").texts == [OAK, PLUM, OAK, KITE]


def test_outputs_are_saved_data_sets(cli):
    cli("dedupe", "saved", "-o", "clean/", "--removed", "gone/")
    assert load("clean") == [("train", [OAK, PLUM, KITE]), ("test", [])]
    assert load("gone") == [("train", [OAK]), ("test", [PLUM, KITE])]
    assert set(tree("clean")) == {name for name in tree("saved") if "cache" not in name}
    counts = described("clean/test", "dataset_info")["splits"]
    assert {name: it["num_examples"] for name, it in counts.items()} == {"train": 3, "test": 0}
    assert "shard_lengths" not in counts["train"]
    assert "Kept 3 of 3" in cli("dedupe", "clean").output


@pytest.mark.integration
def test_every_way_of_writing_gives_the_same_files(cli):
    cli("dedupe", "saved", "-o", "clean/")
    cli("dedupe", "saved", "-o", "dask/", "--scheduler", "local")
    cli("dedupe", "saved", "-o", "stream/", "--stream")
    make_archive("saved.zip", tree("saved"))
    cli("dedupe", "saved.zip", "-o", "unzipped/")
    with pytest.warns(docsim.DocsimWarning, match="cache-1a"):
        docsim.dedupe("saved").write("python/")
    for folder in ("dask", "stream", "unzipped", "python"):
        assert tree(folder) == tree("clean")


def test_the_fingerprint_changes_with_the_rows(cli):
    cli("dedupe", "saved", "-o", "clean/", "--removed", "gone/")
    cli("trim", "saved", "-o", "trimmed/", "--unit", "words:5")
    folders = ("saved", "clean", "gone", "trimmed")
    assert len({described(f"{it}/test", "state")["_fingerprint"] for it in folders}) == 4


def test_several_data_sets_keep_their_folders(cli):
    shutil.copytree("saved", "other")
    cli("dedupe", "saved/test", "other", "-o", "clean/")
    assert load("clean/saved/test") == [PLUM, KITE]
    assert load("clean/other") == [("train", [OAK]), ("test", [])]
    assert list(described("clean/saved/test", "dataset_info")["splits"]) == ["test"]


def test_added_columns_become_features(rewrite):
    rewrite("saved", "more/", extra=pa.table({"score": [0.5] * 6}))
    features = FEATURES | {"score": {"dtype": "float64", "_type": "Value"}}
    assert described("more/test", "dataset_info")["features"] == features
    assert described("more/test", "state")["_format_columns"] == list(features)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("train/data-00001-of-00003.arrow", None, "lacks train/data-00001"),
        ("test/state.json", None, "lacks test/state.json"),
        ("test/state.json", "{", "state.json is damaged"),
        ("test/state.json", "{}", "does not list its files"),
        ("test/dataset_info.json", "[]", "dataset_info.json is damaged"),
    ],
)
def test_a_damaged_data_set_is_refused(read, name, content, cause):
    path = Path("saved", name)
    path.write_text(content) if content else path.unlink()
    with pytest.raises(DataError, match=cause):
        read("saved")


def test_a_data_set_that_was_saved_empty_has_no_shard(read, rewrite):
    for path in Path("saved/test").glob("*.arrow"):
        path.unlink()
    Path("saved/test/state.json").write_text('{"_data_files": []}')
    with pytest.raises(DataError, match="without rows"):
        read("saved/test")
    assert described(rewrite("saved", "clean/") / "test", "state")["_data_files"] == []


def test_no_output_replaces_a_description(cli):
    for path, cause in [
        ("saved/dataset_dict.json", "is the input"),
        ("clean/dataset_dict.json", "same"),
    ]:
        assert cause in cli("dedupe", "saved", "-o", "clean/", "--clusters", path, code=2).stderr


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame])
def test_splits_in_memory_are_inputs_of_their_own(make):
    texts = {"train": [OAK, PLUM], "none": [], "test": [OAK, KITE, PLUM]}
    splits = {name: make({"text": pa.array(it, pa.string())}) for name, it in texts.items()}
    with Corpus(splits, {}) as corpus:
        assert [shard.source.name for shard in corpus.whole_shards()] == list(texts)
        assert corpus.size == 5

    def as_texts(data):
        return [(name, pa.table(split)["text"].to_pylist()) for name, split in data.items()]

    result = docsim.dedupe(splits)
    assert as_texts(result.filter(splits)) == [
        ("train", [OAK, PLUM]),
        ("none", []),
        ("test", [KITE]),
    ]
    with pytest.raises(UsageError, match="has 2 rows, but the result has 5"):
        result.filter({"train": splits["train"]})
    splits["test"] = make({"text": [KITE, f"Wanted: {OAK}"]})
    trimmed = dict(as_texts(docsim.trim(splits, unit="words:5").apply(splits)))
    assert (trimmed["train"], trimmed["test"][1].strip()) == ([OAK, PLUM], "Wanted:")


def test_frames_that_each_have_all_rows_are_each_filtered():
    table = pa.table({"n": [1, 2, 3]})
    result = docsim.dedupe([OAK, OAK, PLUM])
    for names in ("X", "Xy"):
        assert result.filter(dict.fromkeys(names, table)) == dict.fromkeys(
            names, pa.table({"n": [1, 3]})
        )
