"""The training set: read from a corpus or an index, and saved as an index with its settings."""

import math
import zlib
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.classify.abstention import NEVER
from docsim.classify.data import Instances, LabelledRows, examples_of
from docsim.classify.label_names import as_name_list, reading_of_list, with_names
from docsim.classify.labels import number_classes, number_label_sets, require_same_kind
from docsim.classify.model import Model, Trainer, with_files_loaded
from docsim.classify.options import FIRST_VERSION, Options
from docsim.classify.target_types import Classes, LabelSets, Numbers, Targets
from docsim.classify.voting import Hyperparameters
from docsim.core.monitor import warn
from docsim.encoders.encoder import Encoder
from docsim.errors import UsageError
from docsim.index.contents import CLASSIFIER
from docsim.index.index import Index, contents_of, index_of, writing
from docsim.index.reading import ids_mislead, read_documents
from docsim.index.snapshot import is_index
from docsim.io import Documents
from docsim.io.arrow import join_arrays, number_array, numbers_of
from docsim.io.columns.selection import ColumnNames
from docsim.io.formats.conversion import json_value
from docsim.io.options import Settings as ReadSettings
from docsim.methods import METHODS, MethodSettings, default_method
from docsim.old_pickles import support_old_pickles
from docsim.options import MIX, FilePath, Reading
from docsim.text.rules import TextRules
from docsim.vectors.embeddings import as_encoder, require_same_encoder
from docsim.vectors.state import State

_EMBEDDING_OPTIONS = ("encoder", "embedding_column")
_KEPT_BY_THE_INDEX = ("vectors", *_EMBEDDING_OPTIONS)
_RUNTIME_OPTIONS = ("threads", "algorithm", "precision")  # changing these keeps the saved settings
_LASTING_OPTIONS = ("precision", "label_names")  # these stay when others set the saved ones aside
_SAVED_APART = ("default_rules", "version")
_MAX_GROWTH = 2  # of the examples, before their settings should be chosen again


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Labelled rows, and the options to train on them with.

    `settings` holds the hyperparameters that an index has saved, or None if they are to be
    selected. If the labels were given as an indicator matrix, `label_columns` is its width.
    `chosen_for` is how many examples there were when the settings were selected.
    """

    train: LabelledRows
    options: Options
    regress: bool
    settings: Hyperparameters | None
    source: Index | Documents
    label_columns: int | None = None
    chosen_for: int | None = None
    ids_mislead: bool = False  # whether the ids are positions in a frame with other numbers

    @staticmethod
    def of(
        source: Any,
        given: dict[str, Any],
        reading: Reading,
        *,
        regress: bool | None,
        afresh: bool = False,
    ) -> "TrainingSet":
        """Read a training set from an index or its path, a `Corpus`, or what `Corpus` takes.

        `given` holds only the options that the user gave. A `regress` of None is as saved.
        `afresh` sets saved settings aside, so that they are chosen again.
        """
        if is_index(source):
            source = Index.load(source, encoder=given.get("encoder"), threads=given.get("threads"))
        if isinstance(source, Index):
            misleads = contents_of(source).collection.ids_mislead
            present = _of_index(copy(source), given, regress, afresh)  # a thread may change it
            return replace(present, source=source, ids_mislead=misleads)
        options = with_files_loaded(Options(**given))
        reading = reading_of_list(source, reading) if options.label_names else reading
        documents, embeddings = read_documents(
            source, reading, options.embedding_column, options.threads
        )
        if options.label_names:
            documents = as_name_list(documents)
        examples, regress = examples_of(documents, embeddings, options), bool(regress)
        train = LabelledRows.of(examples, documents, "training", regress=regress)
        misleads = ids_mislead(source, documents)
        return TrainingSet(train, options, regress, None, documents, ids_mislead=misleads).named()

    def named(self) -> "TrainingSet":
        """Return the training set with its labels' names as examples, under `label_names`."""
        if not self.options.label_names:
            return self
        return replace(self, train=with_names(self.train, self.options))

    @property
    def names(self) -> int:
        """How many examples are labels' names. They come last."""
        return int(np.count_nonzero(self.train.rows < 0))

    @property
    def labelled(self) -> LabelledRows:
        """The examples that the user gave."""
        size = len(self.train.rows) - self.names
        return self.train.take(np.arange(size)) if self.names else self.train

    def with_model(self, model: Model) -> "TrainingSet":
        """Return the training set with the settings of its fitted model, so that they are kept."""
        return replace(self, settings=model.settings, chosen_for=self._chosen_for)

    @property
    def _chosen_for(self) -> int:
        return (self.settings and self.chosen_for) or len(self.train.rows)

    def plus(self, new: LabelledRows, documents: Documents) -> "TrainingSet":
        """Return the training set with further documents, of which the rows `new` are usable.

        The settings stay until the examples have doubled, but for the least confidence.
        """
        source = copy(self.source)
        before = len(source.ids)
        require_same_kind(new.labels, self.train.labels)
        if isinstance(source, Index):
            contents = contents_of(source)
            blank = pa.nulls(len(documents))
            columns = dict.fromkeys(contents.collection.column_names, blank)
            added = contents.plus(replace(documents, columns=columns), None, replacing=False)
            source = index_of(added)
        else:
            texts = None if source.texts is None else join_arrays([source.texts, documents.texts])
            labels = join_arrays([source.labels, documents.labels])
            source = replace(
                source, texts=texts, ids=number_array(np.arange(len(labels))), labels=labels
            )
        new = new._replace(
            ids=source.ids.take(number_array(new.rows + before)), rows=new.rows + before
        )
        grown = replace(self, train=self.train.plus(new), source=source).named()
        kept = self.settings
        if not (kept and kept.sample) or len(grown.train.rows) > _MAX_GROWTH * self._chosen_for:
            return replace(grown, settings=None)
        return replace(grown, settings=kept._replace(min_confidence=None))

    @cached_property
    def encoded_labels(self) -> tuple[pa.Array | None, Targets]:
        """The labels of the classes (None for numbers), and the encoded targets."""
        if self.regress:
            return None, Numbers(numbers_of(self.train.labels))
        if self.train.is_multilabel:
            names, members = number_label_sets(self.train.labels, self.label_columns)
            return names, LabelSets(members)
        names, classes = number_classes(self.train.labels, are_names=self.options.label_names)
        return names, Classes(classes, len(names))

    @property
    def fallback(self) -> str:
        """The answer for a row with no votes, in words for a warning."""
        return "mean" if self.regress else "commonest label" + "s" * self.train.is_multilabel

    @property
    def remembered(self) -> ColumnNames | None:
        """The columns that the source index was built with, or None if the source is no index."""
        return contents_of(self.source).collection.named if isinstance(self.source, Index) else None

    def warn_of_unused(self, reading: Reading, roles: Iterable[str]) -> None:
        """Warn if `reading` names a column for one of `roles`, but the index has its own."""
        if self.remembered is None:
            return
        named = ColumnNames.of(ReadSettings.of(reading))
        for role in roles:
            if getattr(named, role) and getattr(named, role) != getattr(self.remembered, role):
                warn(
                    f"`--{role}` has no effect here, since the index holds its own {role}s. "
                    "To use another column, train on the file, or build the index again."
                )

    def read_queries(self, source: Any) -> tuple[Documents, Instances]:
        """Read documents to predict, with the embeddings that the training rows have."""
        documents, embeddings = read_documents(source, {}, self.options.embedding_column, None)
        return documents, examples_of(documents, embeddings, self.options)

    def fit(self) -> Trainer:
        """Select the open hyperparameters, and fit a model on all rows."""
        k, size = self.options.k, len(self.train.rows)
        if not isinstance(k, str) and k > size:
            warn(f"k is {k:,}, but there are only {size:,} examples; all vote.")
        _, targets = self.encoded_labels
        trainer = Trainer(self.train.examples, targets, self.options, self.settings, self.names)
        if trainer.model.settings.min_confidence == NEVER:
            best = trainer.precision_curve.expected_precisions.max(initial=0)
            best = math.floor(1000 * best) / 1000
            warn(
                f"No row will be answered, since a precision of {self.options.precision:g} is "
                f"more than the training rows can promise, which is {best:g}. "
                "Ask for less, label more rows, or correct the suspects that evaluate lists."
            )
        return trainer

    def require_savable(self) -> None:
        """Raise if the model could not be saved. Call it before any work."""
        method = self.source.method if isinstance(self.source, Index) else self.options.method
        if METHODS[method].kind == "shingles" and self.options.vectors is not None:
            raise UsageError(
                f"A {method} index cannot hold `--vectors`, so this model cannot be saved. "
                "Train on the documents with another method."
            )

    def save(self, model: Model, path: FilePath) -> None:
        """Write all the documents as an index, with the model's settings."""
        self.require_savable()
        index = self.source if isinstance(self.source, Index) else self._build_index(self.source)
        if self.options.vectors is not None:
            index = index_of(contents_of(index).variant(vectors=self.options.vectors))
        with writing(index):
            self._store_settings(model, index)
            index.save(path)

    def _store_settings(self, model: Model, index: Index) -> None:
        """Put the model's options and settings among the extras of an index."""
        given = self.options.given() | {"method": self.options.method}
        plain = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in given.items()
            if name not in (*_KEPT_BY_THE_INDEX, *_SAVED_APART, "threads")
        }
        # Settings that too few examples could choose are left open, for when there are more.
        settings = model.settings.to_json() if model.settings.sample else None
        saved = {
            "regress": self.regress,
            "examples": self._chosen_for,
            "checksum": _checksum(self.train) if self.options.precision else None,
            "options": plain,
            "settings": settings,
            "version": self.options.version,
            "text_rules": self.options.rules.state(),
            "multilabel": self.train.is_multilabel,
            "label_columns": self.label_columns,
        }
        contents = contents_of(index)
        contents.extras = contents.extras | {CLASSIFIER: State(saved, {})}

    def _build_index(self, documents: Documents) -> Index:
        options, method = self.options, self.options.row
        if "search" not in method.commands:
            method = METHODS[default_method("search")]
        # Under shingles the stop words are WMD's, and stay with the options.
        keywords = {name: it for name, it in options.options.items() if method.uses(name)}
        keywords |= {"method": method.name, "normalize": options.rules.normalize}
        return Index.build(
            documents,
            shingle=options.shingle,
            seed=options.seed,
            threads=options.threads,
            **keywords,
        )


def _checksum(train: LabelledRows) -> int:
    """Return a checksum of the texts and labels, which shows whether an index has changed."""
    assert train.examples.texts is not None
    return zlib.crc32(
        json_value([train.examples.texts.to_pylist(), train.labels.to_pylist()]).encode()
    )


def is_fitted_model(estimator: Any) -> bool:
    """Return whether an estimator is one of ours and fitted, without loading scikit-learn."""
    return hasattr(estimator, "settings_") and hasattr(estimator, "_training_set")


def saved_with(index: Index) -> dict[str, Any]:
    """Return what `TrainingSet.save` stored in an index, which is empty if it was only built."""
    extras = contents_of(index).extras
    return extras[CLASSIFIER].settings if CLASSIFIER in extras else {}


def _options_of_index(index: Index) -> dict[str, Any]:
    """Return the options that follow from how an index was built. A default build fixes none."""
    contents, saved = contents_of(index), saved_with(index)
    chosen = contents.representation
    rules = TextRules.recorded_in(saved) if "text_rules" in saved else contents.collection.rules
    built: dict[str, Any] = {"seed": contents.collection.digester.seed, "default_rules": rules}
    if chosen:
        names = (field.name for field in fields(MethodSettings) if field.name != "mix")
        built |= {name: getattr(chosen, name) for name in names}
        built["stop_words"] = chosen.stop_list.words or None
        is_default = (chosen.method, chosen.mix) == (default_method("search"), MIX)
        if "classify" in chosen.row.commands and not is_default:
            built |= {"method": chosen.method, "mix": chosen.mix}
    else:
        built |= {"method": index.method, "shingle": str(contents.collection.digester.shingle)}
    return built


def _of_index(
    index: Index, given: dict[str, Any], regress: bool | None, afresh: bool
) -> TrainingSet:
    """Make the training set of an index. Its saved settings apply unless an option differs."""
    contents, saved = contents_of(index), saved_with(index)
    built, stored = _options_of_index(index), saved.get("options", {})
    if index.labels is None:
        raise UsageError("The index has no labels. Rebuild it, naming their column by `--label`.")
    has_embeddings = any(built.get(name) is not None for name in _EMBEDDING_OPTIONS)
    if given.keys() & _EMBEDDING_OPTIONS and not has_embeddings:
        raise UsageError(
            "The index was built without your embeddings. Rebuild it with them, or train on the "
            "documents."
        )
    if isinstance(built.get("encoder"), Encoder) and "encoder" in given:
        require_same_encoder(built["encoder"], as_encoder(given["encoder"]))
        given = given | {"encoder": built["encoder"]}  # at its own revision
    if given.get("normalize") == built["default_rules"].normalize:
        stored = stored | {"normalize": given["normalize"]}
    regress = saved.get("regress", False) if regress is None else regress
    is_as_saved = regress == saved.get("regress") and all(
        name in (*_RUNTIME_OPTIONS, *_EMBEDDING_OPTIONS) or stored.get(name) == value
        for name, value in given.items()
    )
    lasting = {name: stored[name] for name in _LASTING_OPTIONS if name in stored and not regress}
    wanted = (stored if is_as_saved else lasting) | given
    keeps_model = is_as_saved and not afresh
    if keeps_model:
        built["version"] = saved.get("version", FIRST_VERSION)
    options = with_files_loaded(Options.with_defaults(built, wanted))
    has_own = options.embedding_column is not None or options.encoder is not None
    vectors = contents.vectors.features.embeddings if contents.vectors and has_own else None
    named = contents.collection.named
    documents = Documents(index.texts, index.ids, index.labels, {}, True, named, named.label)
    if vectors is not None and vectors.shape[1]:
        examples = Instances(index.texts, vectors)
    else:
        examples = examples_of(documents, None, options)
    multilabel = saved.get("multilabel", False) if keeps_model else None
    train = LabelledRows.of(examples, documents, "training", regress=regress, multilabel=multilabel)
    train = with_names(train, options) if options.label_names else train
    if not keeps_model or not saved["settings"]:
        return TrainingSet(train, options, regress, None, index, saved.get("label_columns"))
    size = saved["examples"]
    if len(train.rows) > _MAX_GROWTH * size:
        warn(
            f"The saved settings were chosen for {size:,} examples, and there are now "
            f"{len(train.rows):,}. To choose them again: docsim evaluate INDEX --save INDEX"
        )
    settings = Hyperparameters.from_json(saved["settings"])
    is_same = options.precision and options.precision == stored.get("precision")
    if not (is_same and saved.get("checksum") == _checksum(train)):
        settings = settings._replace(min_confidence=None)
    return TrainingSet(train, options, regress, settings, index, saved.get("label_columns"), size)


support_old_pickles(__name__)
