"""What each release saved opens whole, and gives the answers that it gave then."""

import json
import shutil
from pathlib import Path

import pytest

from docsim import Index
from docsim.index.index import contents_of
from tests.index.make_saved import answers
from tests.test_pickles import assert_same

FOLDERS = sorted(Path(__file__).with_name("releases").glob("*/*.docsim"))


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
