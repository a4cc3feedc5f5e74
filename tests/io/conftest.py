import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from docsim.errors import with_keywords
from docsim.io import Corpus, Outputs, Paths
from docsim.io.formats import streams
from docsim.io.storage import files


@dataclass
class Reading:
    texts: list
    ids: list
    labels: list | None
    columns: dict
    skipped: int
    warnings: list

    def warned(self, *words):
        words = [with_keywords(f"`{word}`") if word.startswith("--") else word for word in words]
        return any(all(word in warning for word in words) for warning in self.warnings)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def put():
    """Write a file, and return its name."""

    def write(name, content):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def read():
    """Everything a corpus gives, as Python values."""

    def read_all(source, *, columns=(), labels=False, citations=False, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with Corpus(
                source, options, columns=columns, labels=labels, citations=citations, threads=2
            ) as corpus:
                documents = corpus.read()
        documents.texts.validate(full=True)
        return Reading(
            documents.texts.to_pylist(),
            documents.ids.to_pylist(),
            None if documents.labels is None else documents.labels.to_pylist(),
            {name: column.to_pylist() for name, column in documents.columns.items()},
            corpus.skipped,
            [str(warning.message) for warning in caught],
        )

    return read_all


@pytest.fixture
def rewrite():
    """Write the rows of a corpus except those in `drop`, and return the path."""

    def write(source, target, *, drop=(), extra=None, hold=False, **options):
        source = Paths(source) if isinstance(source, tuple) else source
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Corpus(source, options, threads=1) as corpus, Outputs([target], [corpus]) as out:
                batches = list(corpus.batches())
                keep = ~np.isin(np.arange(sum(map(len, batches))), drop)
                out.write_kept(target, corpus, keep, batches=batches if hold else None, extra=extra)
        return Path(target)

    return write


@pytest.fixture
def block_size(monkeypatch):
    """Make text files come in pieces of a few bytes, so that every boundary is crossed."""

    def set_size(size=files.BLOCK_SIZE):
        monkeypatch.setattr(streams, "BLOCK_SIZE", size)

    return set_size
