import contextlib
import errno
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from docsim import DataError, DocsimWarning, Index, UsageError
from docsim.index import saving, snapshot, vector_search
from docsim.index.index import contents_of, editing, index_of
from docsim.index.snapshot import is_index
from docsim.vectors.state import State
from tests.index.test_adding import add, assert_tidy, verified

HERE = Path(__file__).parent


@pytest.fixture
def saved(tmp_path):
    Index.build(["old"], method="jaccard").save(tmp_path / "x")
    return tmp_path / "x"


def names(folder):
    """What a folder holds, without the random part of a name."""
    return sorted(entry.name.partition("-")[0] for entry in folder.iterdir())


def edit_manifest(folder, *, sign=True, **changes):
    manifest = json.loads((folder / "manifest.json").read_text()) | changes
    if sign:
        manifest["crc32"] = snapshot.manifest_checksum(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.integration
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_at_any_step_leaves_the_old_index_or_the_new(saved, tmp_path):
    subprocess.run([sys.executable, HERE / "kill_saves.py", tmp_path, saved], check=True)
    again = Index.build(["again"], method="jaccard", threads=1)
    for tries, before in [("first", None), ("later", ["old"])]:
        outcomes = []
        for home in sorted((tmp_path / tries).iterdir(), key=lambda path: int(path.name)):
            path = home / "x"
            outcomes.append(Index.load(path).texts.to_pylist() if path.exists() else None)
            again.save(path)
            assert names(path).count("arrays") == 1
            assert ".x.partial" not in names(home)
        switch = outcomes.index(["new", "texts"])
        assert switch > 8
        assert outcomes == [before] * switch + [["new", "texts"]] * (len(outcomes) - switch)

    outcomes = []
    for path in sorted(tmp_path.glob("added/*/x"), key=lambda path: int(path.parent.name)):
        outcomes.append(texts := verified(path).texts.to_pylist())
        add(path, ["on"])
        assert verified(path).texts.to_pylist() == [*texts, "on"]
        assert_tidy(path)
    switch = outcomes.index(["old", "new", "texts"])
    assert switch > 8
    assert outcomes == [["old"]] * switch + [["old", "new", "texts"]] * (len(outcomes) - switch)


def test_writers_at_once_all_have_their_way_while_a_reader_reads(saved):
    script = (
        "import sys; from docsim.cli.app import app\n"
        "for turn in range(4):\n"
        "    name = f'{sys.argv[1]}{turn}'; open(f'{name}.txt', 'w').write(name)\n"
        "    assert not app(['index', 'add', 'x', f'{name}.txt'], standalone_mode=False)"
    )
    writers = [subprocess.Popen([sys.executable, "-c", script, w], cwd=saved.parent) for w in "ab"]
    first, sizes = Index.load(saved), []
    for writer in writers:
        while writer.poll() is None:
            sizes.append(len(Index.load(saved)))
            with contextlib.suppress(subprocess.TimeoutExpired):
                writer.wait(0.02)
        assert writer.returncode == 0
    assert sizes == sorted(sizes)
    expected = ["old", *(f"{writer}{turn}" for writer in "ab" for turn in range(4))]
    assert sorted(Index.load(saved).texts.to_pylist()) == sorted(expected)
    assert first.search("old").similarity.tolist() == [[1]]


@pytest.mark.filterwarnings("ignore:Waiting for another writer")
def test_first_saves_at_once_leave_one_whole_index(tmp_path):
    indexes = [Index.build([word], method="jaccard") for word in ("ash", "elm", "fir")]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda index: index.save(tmp_path / "x"), indexes))
    assert Index.load(tmp_path / "x").texts in [index.texts for index in indexes]
    assert names(tmp_path) == ["x"]


def test_a_reader_overtaken_by_a_writer_gets_the_new_index(saved, monkeypatch):
    def read_then_replace(folder):
        monkeypatch.undo()
        manifest = snapshot.read_manifest(folder)
        Index.build(["new"], method="jaccard").save(saved)
        return manifest

    monkeypatch.setattr(snapshot, "read_manifest", read_then_replace)
    assert Index.load(saved).texts.to_pylist() == ["new"]


def test_saving_never_undoes_another_writers_change(saved):
    first, second = Index.load(saved), Index.load(saved)
    for word in ("ash", "elm"):
        first.add([word])
        first.save(saved)
    with pytest.raises(DataError, match="changed by another writer"):
        second.save(saved)
    assert len(Index.load(saved)) == 3


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_nothing_behind(saved, monkeypatch, error):
    writing = []

    def fail(_array):
        writing.append(None)
        time.sleep(0.02 * len(writing))  # so that one thread fails while another still writes
        writing.pop()
        raise error

    monkeypatch.setattr(saving, "checksum", fail)
    for path in (saved, saved.with_name("y")):
        with pytest.raises(DataError if isinstance(error, OSError) else KeyboardInterrupt):
            Index.build(["new"], method="jaccard", threads=2).save(path)
        assert not writing
    assert names(saved.parent) == ["x"]
    assert names(saved).count("arrays") == 1
    assert Index.load(saved).texts.to_pylist() == ["old"]


def test_only_an_index_or_an_empty_folder_is_written_over(tmp_path):
    index = Index.build(["oak"], method="jaccard")
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "manifest.json").write_text('{"name": "a web app"}')
    for name in ("site", "site/manifest.json", "."):
        assert not is_index(tmp_path / name)
        with pytest.raises(UsageError, match="is not an index"):
            index.save(tmp_path / name)
    assert names(tmp_path / "site") == ["manifest.json"]
    (tmp_path / "empty").mkdir()
    index.save(tmp_path / "empty")
    (tmp_path / "empty" / "notes.txt").write_text("mine")
    index.save(tmp_path / "empty")
    assert (tmp_path / "empty" / "notes.txt").read_text() == "mine"
    assert not any(map(is_index, [["oak"], None, "a text\0", "x" * 5000, "~nobody-here/x"]))


@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_damage_to_any_file_is_refused_by_name_and_can_be_built_over(saved, damage):
    Index.load(saved).save(saved)
    for file in [saved / "manifest.json", *saved.glob("arrays-*/*")]:
        whole = file.read_bytes()
        file.unlink()
        if damage != "delete":
            file.write_bytes(
                whole[:-3] + (bytes([whole[-3] ^ 1]) + whole[-2:]) * (damage == "flip")
            )
        with pytest.raises(DataError, match=f"{saved} is damaged: .*{file.name}"):
            Index.load(saved)
        file.write_bytes(whole)
    (saved / "manifest.json").write_text("{")
    Index.build(["new"], method="jaccard").save(saved)
    assert len(Index.load(saved)) == 1


def test_damage_in_a_large_array_is_never_saved_again(saved, monkeypatch):
    monkeypatch.setattr(snapshot, "_CHECKED_ON_OPENING", 0)
    (file,) = saved.glob("*/texts.bytes.npy")
    file.write_bytes(file.read_bytes().replace(b"old", b"odd"))
    add(saved, ["new"])  # which leaves the damage as it is, and as plain to see
    for change in (
        lambda index: contents_of(index).verify(),
        lambda index: index.remove(0),
        lambda index: index.save(saved.with_name("y")),
    ):
        with pytest.raises(DataError, match="does not match its checksum"):
            change(Index.load(saved))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4, "sign": False}, "newer docsim, with format 4"),
        ({"text_rules": {"version": 3}}, "newer docsim, with other text rules"),
        ({"documents": 9, "sign": False}, "does not match its checksum"),
        ({"generation": ".."}, "not its arrays"),
    ],
)
def test_other_manifests_are_refused(saved, changes, message):
    edit_manifest(saved, **changes)
    with pytest.raises(DataError, match=f"{saved} .*{message}"):
        Index.load(saved)


def test_another_unicode_version_is_reported(saved):
    edit_manifest(saved, text_rules={"version": 1, "unicode": "9.0.0"})
    with pytest.warns(DocsimWarning, match="Unicode 9.0.0"):
        Index.load(saved)


def test_an_index_holds_its_word_vectors_and_does_not_write_them_twice(tmp_path):
    (tmp_path / "pets.txt").write_text("cat 1 0\nkitten 0.8 0.6\ncar 0 1\n")
    Index.build(["car", "cat"], vectors=tmp_path / "pets.txt").save(tmp_path / "x")
    (tmp_path / "pets.txt").unlink()
    before = next(tmp_path.glob("x/*/model.vectors.table.npy")).stat()
    with editing(tmp_path / "x") as index:
        index.add(["big car"])
    assert os.path.samestat(before, next(tmp_path.glob("x/*/model.vectors.table.npy")).stat())
    assert Index.load(tmp_path / "x").search("kitten", 1).position.tolist() == [[1]]


@pytest.mark.filterwarnings("ignore:Algorithm|No known word")
@pytest.mark.parametrize("algorithm", ["exact", "lsh", "sketch", "forest"])
def test_a_loaded_index_answers_alike_with_or_without_its_lookup(messages, tmp_path, algorithm):
    index = Index.build(messages[:80], method="tfidf", algorithm=algorithm)
    index.save(tmp_path / "x")
    expected = index.search(messages[80:90], 3).to_arrow()
    for layout in (vector_search.LOOKUP_LAYOUT, 0):
        edit_manifest(tmp_path / "x", lookup_layout=layout)
        loaded = Index.load(tmp_path / "x")
        hits = loaded.search(messages[80:90], 3)
        assert (hits.algorithm, hits.to_arrow()) == (algorithm, expected)
        assert bool(contents_of(loaded).vectors._lookup) == bool(layout)


def test_extras_last_through_changes(saved):
    with editing(saved) as index:
        contents_of(index).extras["votes"] = State({"k": 3}, {"weights": np.eye(2)})
    with editing(saved) as index:
        index.add(["new"])
    settings, arrays = contents_of(Index.load(saved)).extras["votes"]
    assert (settings, arrays["weights"].tolist()) == ({"k": 3}, [[1, 0], [0, 1]])


def test_arrays_are_plain_npy_files(tmp_path):
    Index.build(["oak elm", "fir"]).save(tmp_path / "x")
    opened = snapshot.Snapshot.open(tmp_path / "x")
    for name, array in opened.arrays.items():
        np.testing.assert_array_equal(np.load(opened.file(name)), array, strict=True)


@pytest.mark.filterwarnings("ignore:.*built under Unicode")
def test_a_version_1_index_opens_answers_and_grows(tmp_path):
    """Never write this fixture again: it stands for what users have on disk."""
    index = Index.load(shutil.copytree(HERE / "version-1.docsim", tmp_path / "x"))
    assert index.ids.to_pylist() == ["a", "b", "c"]
    assert index.labels.to_pylist() == ["billing", "delivery", None]
    hits = index.search("The CARD was refused")
    assert hits.position.tolist() == [[0, 1, 2]]
    assert hits.similarity[0] == pytest.approx([0.711534, 0.146321, 0], abs=1e-6)
    contents = contents_of(index)
    by_shingles = index_of(contents.variant(method="jaccard"))
    by_digests = by_shingles.search("my card was declined", 1, algorithm="lsh")
    assert by_digests.similarity.tolist() == [[1]]
    stored, digester = contents.collection.digests, contents.collection.digester
    for ours, fresh in zip(stored, digester.digest(index.texts), strict=True):
        np.testing.assert_array_equal(ours, fresh)
    index.add([{"id": "d", "text": "Card refused", "label": "billing"}])
    index.save(tmp_path / "x")
    grown = Index.load(tmp_path / "x")
    assert grown.search("The CARD was refused", 1).position.tolist() == [[3]]
    assert grown.labels.to_pylist() == ["billing", "delivery", None, "billing"]
