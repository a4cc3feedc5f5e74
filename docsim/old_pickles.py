"""Loading the pickles of earlier releases, whose classes have since moved or been renamed.

A pickle names each class by its module, and holds an object's attributes by their names. When you
change any of these for a class that a user can pickle, add a row below. tests/test_pickles.py
loads what each release made. The fields of a named tuple are pickled by position: they may be
renamed freely, but not reordered.

The new homes are imported by name, on first use, so this module may point to any layer.
"""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any


def _moved(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}.{name}" for name in names}


# Modules that no longer exist, and where each of their names is now. All are within `docsim`.
REMOVED_MODULES: dict[str, dict[str, str]] = {
    "classify.choosing": {"Settings": "classify.voting.Hyperparameters"},
    "classify.examples": {"Examples": "classify.data.Instances"},
    "classify.familiarity": _moved("classify.voting", "Familiarity"),
    "classify.finder": {"Finder": "classify.search.NeighborSearch"},
    "classify.label_sets": _moved("classify.target_types", "LabelSets"),
    "classify.labelled": {
        "Labelled": "classify.data.LabelledRows",
        "NoLabelColumnError": "classify.data.NoLabelColumnError",
    },
    "classify.lesson": {"Lesson": "classify.training_set.TrainingSet"},
    "classify.spaces": {
        "_Terms": "classify.features.TermWeights",
        **_moved("classify.features", "_TextProjector", "_as_given"),
    },
    "classify.targets": _moved("classify.target_types", "Classes", "Numbers"),
    "duplicates.constraints": {},  # a package, which `pickle` imports on the way to its module
    "duplicates.constraints.decisions": _moved("cluster.decisions", "Decision"),
    "duplicates.inputs": _moved("execution.context", "Origin"),
    "index.reranking": _moved("index.rerankers", "Reranker"),
    "io.column_names": _moved("io.columns.selection", "ColumnNames"),
    "io.columns.remembered": _moved("io.columns.selection", "ColumnNames"),
    "lsh.chance": {"Chance": "lsh.family.SplitMix64"},
    "lsh.digests": _moved("lsh.banding", "Digests") | _moved("lsh.minhash", "JaccardDigester"),
    "lsh.forest": _moved("lsh.tables", "Forest"),
    "lsh.grid": _moved("lsh.minkowski", "ShiftedGrid"),
    "lsh.learned": _moved("lsh.hyperplane", "CentredPlanes", "LearnedHyperplane"),
    "lsh.sampling": _moved("lsh.minkowski", "BitSampling", "Unary"),
    "lsh.sorted_keys": _moved("lsh.tables", "SortedKeys"),
    "lsh.splitmix": _moved("lsh.family", "SplitMix64"),
    "lsh.stable": _moved("lsh.minkowski", "PStable"),
    "neighbors.array_store": _moved("neighbors.space", "ArrayStore"),
    "neighbors.estimates": _moved("neighbors.sketch", "Sketches", "_frozen_sketches"),
    "neighbors.hashing": _moved("neighbors.approximate", "Hashing", "_MinHashOfRows"),
    "neighbors.kdtree": _moved("neighbors.exact", "TreeSearch"),
    "neighbors.sample": _moved("neighbors.approximate", "Sample"),
    "neighbors.scan": _moved("neighbors.exact", "Scan"),
    "neighbors.store": {"Store": "neighbors.space.ArrayStore"},
    "reranking": _moved("methods", "Reranking"),
    "runtime": {},
    "runtime.rows": _moved("core.arrays", "Rows"),
    "text.shingles": _moved("text.hashes", "Shingle"),
    "vectors.stop_words": _moved("vectors.language", "StopWords"),
    "wmd.flow": _moved("wmd.pairs", "Flow", "Move"),
    "wmd.options": _moved("methods", "Reranking"),
}

# A module in any of the next three tables must end with `support_old_pickles(__name__)`.
# Names that have left a module which still exists.
MOVED_NAMES: dict[str, dict[str, str]] = {
    "classify.results": {"Answered": "classify.results.PredictedRows"},
    "classify.selection": _moved("classify.voting", "Hyperparameters"),
    "classify.voting": _moved("classify.target_types", "Classes", "Numbers"),
    "index.searchers": _moved("index.rerankers", "Reranker"),
    "methods": _moved("options", "Unset"),
    "neighbors.approximate": {"Setting": "neighbors.approximate.SearchContext"},
    "vectors.representation": {"Model": "vectors.representation.FittedRepresentation"},
    "wmd.mover": {"Collection": "wmd.mover.WmdCorpus"},
}

# By today's module and class: the old and the new name of each renamed attribute.
RENAMED_ATTRIBUTES: dict[str, dict[str, dict[str, str]]] = {
    "classify.estimators": {"_KNN": {"_lesson": "_training_set"}},
    "classify.features": {"_TextProjector": {"shares": "block_weights"}},
    "classify.model": {"Model": {"finder": "search"}},
    "classify.training_set": {"TrainingSet": {"answers": "encoded_labels"}},
    "neighbors.approximate": {
        "ApproximateSearch": {"_setting": "_context", "_most_effort": "_max_effort"},
        "Sample": {"_chance": "_generator"},
    },
    "neighbors.index": {"NeighborIndex": {"_finder": "_search"}},
}

# By today's module and class: attributes that old pickles lack, and where their old value is.
_NO_FIELDS: dict[str, Any] = {}
_OLD_RULES = {"rules": "text.rules.VERSION_1"}
ADDED_ATTRIBUTES: dict[str, dict[str, dict[str, str]]] = {
    "classify.options": {
        "Options": {
            "default_rules": "text.rules.VERSION_1",
            "version": "classify.options.FIRST_VERSION",
        }
    },
    "io.corpus": {"Documents": {"fields": "old_pickles._NO_FIELDS"}},
    "lsh.minhash": {"JaccardDigester": _OLD_RULES, "MinHash": {"_rules": "text.rules.VERSION_1"}},
    "vectors.representation": {"Representation": _OLD_RULES},
    "vectors.words": {"WordTable": _OLD_RULES},
    "wmd.mover": {"WordMover": _OLD_RULES},
}


def register_removed_modules() -> None:
    """Put a stand-in for each removed module where `pickle` looks for it."""
    for old, homes in REMOVED_MODULES.items():
        module = ModuleType(f"docsim.{old}")
        vars(module)["__getattr__"] = _forwarder(module.__name__, homes)
        sys.modules.setdefault(module.__name__, module)


def support_old_pickles(module_name: str) -> None:
    """Make a module resolve its old names, and its classes accept old pickled attributes."""
    module, key = sys.modules[module_name], module_name.removeprefix("docsim.")
    if key in MOVED_NAMES:
        vars(module)["__getattr__"] = _forwarder(module_name, MOVED_NAMES[key])
    renamed, added = RENAMED_ATTRIBUTES.get(key, {}), ADDED_ATTRIBUTES.get(key, {})
    for name in renamed.keys() | added.keys():
        _update_on_loading(getattr(module, name), renamed.get(name, {}), added.get(name, {}))


def _find(home: str) -> Any:
    module, _, name = home.rpartition(".")
    return getattr(import_module(f"docsim.{module}"), name)


def _forwarder(module_name: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        return _find(homes[name])

    return find


def _update_on_loading(owner: Any, new_names: Mapping[str, str], added: Mapping[str, str]) -> None:
    inherited = getattr(owner, "__setstate__", None)  # scikit-learn's estimators have one

    def set_state(self: Any, state: dict[str, Any]) -> None:
        state = {new_names.get(name, name): value for name, value in state.items()}
        state = {name: _find(home) for name, home in added.items()} | state
        if inherited:
            inherited(self, state)
        else:
            vars(self).update(state)

    owner.__setstate__ = set_state
