"""What each release saved opens whole, and gives the answers that it gave then."""

import json
import shutil
from pathlib import Path

import pytest

from docsim import Index, dedupe
from docsim.index.index import contents_of
from docsim.index.snapshot import read_manifest
from tests.index.make_saved import answers
from tests.test_pickles import assert_same

RELEASES = Path(__file__).with_name("releases")
FOLDERS = sorted(RELEASES.glob("*/*.docsim"))


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("saved", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_saved_folder_gives_the_same_answers_also_when_saved_again(saved, tmp_path):
    expected = json.loads(saved.with_suffix(".json").read_text())
    path, again = shutil.copytree(saved, tmp_path / "as it was" / saved.name), tmp_path / saved.name
    index = Index.load(path)
    contents_of(index).verify()
    index.save(again)
    for folder in (path, again):
        assert_same(answers(folder), expected)


@pytest.mark.parametrize("name", ["classifier", "columns", "seen"])
def test_what_a_reader_of_version_2_would_damage_is_version_3(name, tmp_path):
    pinned = RELEASES / "0.2.0" / f"{name}.docsim"
    Index.load(pinned).save(tmp_path / "again")
    assert read_manifest(pinned)["version"] == read_manifest(tmp_path / "again")["version"] == 3


def test_a_plain_index_stays_version_2_until_it_takes_a_batch(tmp_path):
    Index.build(["a late parcel"], method="jaccard").save(path := tmp_path / "index.docsim")
    assert read_manifest(path)["version"] == 2
    dedupe(["my card was declined"], seen=path)
    assert read_manifest(path)["version"] == 3
    assert Index.load(path).texts.to_pylist() == ["a late parcel", "my card was declined"]
