"""The pickles of earlier releases load, and give the answers that they gave then."""

import dataclasses
import io
import lzma
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import docsim
from docsim import lsh, old_pickles
from docsim.lsh import projection
from docsim.neighbors import NeighborIndex
from tests.pickles.make import answers

FOLDER = Path(__file__).with_name("pickles")
FILES = sorted(FOLDER.glob("*/*.pickle.xz"))


def read(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


def assert_same(found, expected):
    """Compare nested values. A later release may have added columns."""
    if isinstance(expected, dict):
        for column, value in expected.items():
            assert_same(found[column], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, abs=1e-5, nan_ok=True)
    else:
        assert found == expected


class WholeObjects(pickle.Pickler):
    """Checks that each dataclass has all of today's fields, even those that no answer reads."""

    def reducer_override(self, value):
        if dataclasses.is_dataclass(type(value)):
            lacking = [it.name for it in dataclasses.fields(value) if not hasattr(value, it.name)]
            assert not lacking, f"Add {type(value).__name__}'s {lacking} to ADDED_ATTRIBUTES."
        return NotImplemented


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_old_pickle_gives_the_same_answers(path):
    saved = read(path)
    loaded = pickle.loads(saved["pickle"])
    assert_same(answers(loaded), saved["answers"])
    WholeObjects(again := io.BytesIO()).dump(loaded)
    assert_same(answers(pickle.loads(again.getvalue())), saved["answers"])


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_a_classifier_of_the_first_release_learns_on():
    model = pickle.loads(read(FOLDER / "0.1.0/classifier.pickle.xz")["pickle"])
    assert "greeting" in model.partial_fit(["Good morning"], ["greeting"]).classes_


class OtherProcessor(pickle.Pickler):
    """Pickles as a processor with the other width of SIMD registers does."""

    panels = 0

    def reducer_override(self, value):
        if not isinstance(value, projection.Directions):
            return NotImplemented
        self.panels += 1
        matrix = value.project(np.eye(value._panels.shape[1])).T
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(projection, "_PANEL", {16: 64, 64: 16}[projection._PANEL])
            other = projection.Directions(matrix)
        assert other._panels.shape != value._panels.shape
        return object.__new__, (projection.Directions,), vars(other)


@pytest.mark.parametrize("kind", ["classifier", "index", "hyperplane", "features"])
def test_a_pickle_gives_the_same_answers_on_another_processor(kind):
    points = np.random.default_rng(0).normal(size=(300, 24)).astype(np.float32)
    labels = (points[:, :2] > 0) @ [1, 2]
    model, use = {
        "classifier": lambda: (
            docsim.KNNClassifier(k=3, weights="uniform", algorithm="sketch").fit(points, labels),
            lambda it: it.predict_proba(points[:50] + 0.1),
        ),
        "index": lambda: (
            NeighborIndex(points, algorithm="sketch"),
            lambda it: it.search(points[:50] + 0.1, k=3).position,
        ),
        "hyperplane": lambda: (lsh.Hyperplane(100), lambda it: it.hash(points)),
        "features": lambda: (
            lsh.HashFeatures(lsh.Hyperplane(100)).fit(points),
            lambda it: it.transform(points),
        ),
    }[kind]()
    expected, pickler = use(model), OtherProcessor(stream := io.BytesIO())
    pickler.dump(model)
    assert pickler.panels
    assert np.array_equal(use(pickle.loads(stream.getvalue())), expected)


def test_a_removed_module_is_found_before_docsim_is_imported():
    code = r"import pickle; print(pickle.loads(b'cdocsim.lsh.chance\nChance\n.').__name__)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "SplitMix64\n", result.stderr


@pytest.mark.parametrize("table", [old_pickles.REMOVED_MODULES, old_pickles.MOVED_NAMES])
def test_every_old_name_leads_to_its_new_home(table):
    for old, homes in table.items():
        module = import_module(f"docsim.{old}")
        for name, home in homes.items():
            found = getattr(module, name)
            assert f"{found.__module__}.{found.__name__}" == f"docsim.{home}"


def test_a_module_of_a_removed_package_is_found_before_docsim_is_imported():
    code = r"import pickle; print(pickle.loads(b'cdocsim.runtime.rows\nRows\n.').__name__)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "Rows\n", result.stderr


@pytest.mark.parametrize("table", [old_pickles.RENAMED_ATTRIBUTES, old_pickles.ADDED_ATTRIBUTES])
def test_every_class_with_old_attributes_updates_them_on_loading(table):
    # Such a row would otherwise lapse silently when its class moves.
    for module, classes in table.items():
        for name in classes:
            owner = getattr(import_module(f"docsim.{module}"), name)
            assert vars(owner)["__setstate__"].__module__ == old_pickles.__name__


def test_no_stand_in_hides_a_real_module():
    for old in old_pickles.REMOVED_MODULES:
        path = Path(docsim.__file__).parent.joinpath(*old.split("."))
        assert not path.with_suffix(".py").exists()
        assert not (path / "__init__.py").exists()


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    "name", ["classifier", "regressor", "index-hybrid", "evaluation", "duplicates", "pairs"]
)
def test_an_old_pickle_can_be_shown_and_saved(name, tmp_path):
    for path in (path for path in FILES if path.name == f"{name}.pickle.xz"):
        saved, target = read(path), tmp_path / path.parent.name
        loaded = pickle.loads(saved["pickle"])
        assert type(loaded).__name__ in repr(loaded)
        if hasattr(loaded, "save_report"):
            loaded.save_report(target.with_suffix(".html"))
            assert "</html>" in target.with_suffix(".html").read_text("utf-8")
        else:
            loaded.save(target)
            assert_same(answers(type(loaded).load(target)), saved["answers"])
