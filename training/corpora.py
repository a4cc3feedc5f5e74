"""The labelled corpora that the model is trained on, grouped into domains."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.harness import read_rows
from docsim.core.arrays import Array
from training.synthetic import listings, records, scans, siblings, texts
from training.synthetic.language import Clusters, Language, log_uniform

DOMAINS = {
    "sysrev-stroke": "sysrev",
    "sysrev-haematology": "sysrev",
    "sysrev-diabetes": "sysrev",
    "dblp-acm": "dblp-acm",
    "cora-citations": "cora-citations",
    "pep-revisions": "pep-revisions",
    "musicbrainz-20k": "musicbrainz-20k",
    "chicago-childcare": "chicago-childcare",
    "licences": "licences",
    "bible-chapters": "bible-chapters",
    "affiliations": "affiliations",
}
"""The sets with labelled duplicates, and the domain of each."""
RELATED = ["banking77", "20newsgroups"]
"""The sets that only tell which rows are no duplicates."""

Generator = Callable[[Random, Language, int], Clusters]
GENERATORS: dict[Generator, tuple[int, int, int]] = {
    records.records: (2500, 220, 2000),
    records.names: (150, 50, 3000),
    listings.contacts: (300, 50, 2000),
    listings.addresses: (200, 30, 2000),
    listings.products: (300, 50, 2000),
    scans.scans: (300, 60, 800),
    siblings.siblings: (100, 40, 800),
    texts.prose: (600, 110, 800),
    texts.editions: (150, 40, 800),
    texts.forms: (800, 50, 600),
    texts.questions: (200, 30, 4000),
    texts.notices: (150, 30, 600),
}
"""How many small and large corpora each makes, and the most rows of a large one."""


@dataclass(frozen=True)
class Corpus:
    """Rows of different `labels` are no duplicates. Rows of one label are, if `is_complete`."""

    domain: str
    texts: Sequence[str]
    labels: Array
    fields: dict[str, list[str]] = field(default_factory=dict)
    is_complete: bool = True

    def take(self, rows: Sequence[int]) -> "Corpus":
        fields = {name: [values[row] for row in rows] for name, values in self.fields.items()}
        return Corpus(
            self.domain,
            [self.texts[row] for row in rows],
            self.labels[rows],
            fields,
            self.is_complete,
        )

    def without_fields(self) -> "Corpus":
        return Corpus(self.domain, self.texts, self.labels, {}, self.is_complete)


def labelled_set(data: Path, name: str) -> Corpus:
    """One of `DOMAINS`, with its fields where they can be told apart."""
    rows = read_rows(data, f"{name}/docs")
    if name == "dblp-acm":
        for row in rows:
            title, *authors, venue, year = row["text"].split("\n")
            row["fields"] = {
                "title": title,
                "authors": "".join(authors),
                "venue": venue,
                "year": year,
            }
    fields = _columns([row.get("fields", {}) for row in rows])
    return Corpus(
        DOMAINS[name],
        [row["text"] for row in rows],
        _numbered([row["cluster"] for row in rows]),
        fields,
    )


def related_set(data: Path, name: str) -> Corpus:
    """`banking77`, labelled by intent, or `20newsgroups`, labelled by sender."""
    rows = read_rows(data, f"{name}/train") + read_rows(data, f"{name}/test")
    labels = [row["label"] if name == "banking77" else _sender(row["text"]) for row in rows]
    return Corpus(name, [row["text"] for row in rows], _numbered(labels), is_complete=False)


def public_corpora(data: Path) -> Iterator[Corpus]:
    for name in DOMAINS:
        corpus = labelled_set(data, name)
        yield corpus
        if corpus.fields:
            yield corpus.without_fields()
    for name in RELATED:
        yield related_set(data, name)


def synthetic_corpora(data: Path, generate: Generator) -> Iterator[Corpus]:
    """The corpora of one of `GENERATORS`, as two domains: small ones and large ones."""
    large = [_language(data, "imdb-100k/docs"), _language(data, "scifact/docs")]
    small = [_language(data, f"sib200-{code}/train") for code in ("de", "ru", "zh")]
    small_count, large_count, max_rows = GENERATORS[generate]
    for number in range(small_count + large_count):
        random = Random(f"{generate.__name__} {number}")
        is_small = number < small_count
        rows = int(log_uniform(random, *((2, 50) if is_small else (50, max_rows))))
        # A small language has too little text to fill a large corpus without repeating itself.
        clusters = generate(random, random.choice(large * 2 + small * (rows < 12)), rows)
        members = [record for cluster in clusters for record in cluster]
        labels = np.repeat(np.arange(len(clusters)), list(map(len, clusters)))
        joined = ["\n".join(filter(None, record.values())) for record in members]
        fields = _columns(members) if random.random() < 0.5 else {}
        domain = f"{'small' if is_small else 'large'} {generate.__name__}"
        yield Corpus(domain, joined, labels, fields)


@cache
def _language(data: Path, name: str) -> Language:
    rows = read_rows(data, name)[:25_000]
    return Language([row["text"] for row in rows], spaced="-zh" not in name)


def _columns(records: Sequence[dict[str, str]]) -> dict[str, list[str]]:
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name, "") for record in records] for name in names}


def _numbered(labels: Sequence[object]) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def _sender(post: str) -> str:
    line = re.search(r"^From: (.*)", post, re.MULTILINE)[1]
    address = re.search(r"[^\s<(]+@[^\s>)]+", line)
    return (address[0] if address else line).lower()
