"""The models that each release saved or pickled give the answers that they gave then."""

import json
import pickle
import sys
import tarfile
from pathlib import Path

import pytest

from docsim import KNNClassifier, KNNRegressor
from tests.classify.make_models import answers, encoder
from tests.test_pickles import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

NAMES = ["chosen", "few", "encoder", "encoder-few", "ridge-few", "prototypes"]
NAMES += ["labels-like-lists", "regressor"]


@pytest.fixture(scope="module", params=["0.1.0", "0.1.0-3934386"])
def folder(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("models")
    with tarfile.open(Path(__file__).with_name(f"models-{request.param}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


def load(path, name):
    kind = KNNRegressor if name == "regressor" else KNNClassifier
    return kind.load(path, encoder=encoder if "encoder" in name else None)


@pytest.mark.parametrize("form", ["docsim", "pickle"])
@pytest.mark.parametrize("name", NAMES)
def test_an_old_model_keeps_its_answers_even_if_saved_again(
    folder, tmp_path, monkeypatch, name, form
):
    monkeypatch.setattr(sys.modules["__main__"], "encoder", encoder, raising=False)
    path, expected = folder / f"{name}.{form}", json.loads((folder / f"{name}.json").read_text())
    model = pickle.loads(path.read_bytes()) if form == "pickle" else load(path, name)
    assert_same(answers(model), expected)
    model.save(tmp_path / "again.docsim")
    assert_same(answers(load(tmp_path / "again.docsim", name)), expected)


@pytest.mark.parametrize("folder", ["0.1.0"], indirect=True)
def test_choosing_again_brings_an_old_model_up_to_date(folder, cli):
    def neighbors(model):
        result = cli("classify", model, "-", stdin='{"text": "😍"}\n')
        return json.loads(result.stdout)["neighbors"]

    cli("evaluate", folder / "few.docsim", "--folds", 2, "--save", "new.docsim")
    assert not neighbors(folder / "few.docsim")
    assert neighbors("new.docsim")
