"""The labelled corpora that the model is trained on, grouped into domains."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.harness import read_rows
from docsim.core.arrays import Array, strings_from_list
from docsim.learned.paging import Pager
from docsim.learned.records import DistinctRecords, read_records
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
"""The eleven sets with labelled duplicates, and the domain of each."""
TABLES = {"historical-people": "historical-people", "shopee": "shopee"}
"""The further sets with labelled duplicates, which come as columns only."""
LINKED = {
    "abt-buy": "catalogues",
    "amazon-google": "catalogues",
    "dblp-acm-tables": "dblp-acm",
    "wiki-organisations": "wiki-organisations",
}
"""The sets of two tables with labelled links."""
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
    texts.revisions: (150, 60, 1000),
    texts.forms: (800, 50, 600),
    texts.questions: (200, 30, 4000),
    texts.notices: (150, 30, 600),
}
"""How many small and large corpora each makes, and the most rows of a large one."""


@dataclass(frozen=True)
class Corpus:
    """Rows of different `labels` are no duplicates. Rows of one label are, if `is_complete`.

    With `references`, that many leading rows are one table, and the rest are matched against it.
    """

    domain: str
    texts: Sequence[str]
    labels: Array
    fields: dict[str, list[str]] = field(default_factory=dict)
    is_complete: bool = True
    references: int | None = None
    one_to_one: bool = False

    def take(self, rows: Sequence[int]) -> "Corpus":
        fields = {name: [values[row] for row in rows] for name, values in self.fields.items()}
        texts = [self.texts[row] for row in rows]
        return replace(self, texts=texts, labels=self.labels[rows], fields=fields, references=None)

    def as_tables(self, left: Sequence[int], right: Sequence[int]) -> "Corpus":
        """Some rows to match against others."""
        return replace(self.take([*right, *left]), references=len(right))

    def records(self) -> DistinctRecords:
        fields = {name: strings_from_list(values) for name, values in self.fields.items()}
        texts = strings_from_list(self.texts)
        return read_records(texts, fields, references=self.references, pager=Pager(1))


def labelled_set(data: Path, name: str) -> Corpus:
    """One of `DOMAINS` or `TABLES`, with its fields where they can be told apart."""
    rows = read_rows(data, f"{name}/docs")
    if name in TABLES:
        return _table(TABLES[name], rows, [row["cluster"] for row in rows])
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


def linked_set(data: Path, name: str) -> Corpus:
    """One of `LINKED`. The right table is the reference."""
    left, right, links = (read_rows(data, f"{name}/{part}") for part in ("left", "right", "links"))
    partners = {link["left"]: link["right"] for link in links}
    labels = [partners.get(row["id"], row["id"]) for row in right + left]
    return replace(
        _table(LINKED[name], right + left, labels), references=len(right), one_to_one=True
    )


def related_set(data: Path, name: str) -> Corpus:
    """`banking77`, labelled by intent, or `20newsgroups`, labelled by sender."""
    rows = read_rows(data, f"{name}/train") + read_rows(data, f"{name}/test")
    labels = [row["label"] if name == "banking77" else _sender(row["text"]) for row in rows]
    return Corpus(name, [row["text"] for row in rows], _numbered(labels), is_complete=False)


def public_sets(data: Path) -> Iterator[tuple[str, Corpus]]:
    for names, read in (
        (DOMAINS | TABLES, labelled_set),
        (LINKED, linked_set),
        (RELATED, related_set),
    ):
        for name in names:
            yield name, read(data, name)


def synthetic_corpora(
    data: Path, generate: Generator, counts: tuple[int, int] | None = None
) -> Iterator[Corpus]:
    """The corpora of one of `GENERATORS`, as two domains: small ones and large ones.

    With `counts` of each, they are other corpora than without.
    """
    large = [_language(data, "imdb-100k/docs"), _language(data, "scifact/docs")]
    small = [_language(data, f"sib200-{code}/train") for code in ("de", "ru", "zh")]
    *usual, max_rows = GENERATORS[generate]
    small_count, large_count = counts or usual
    for number in range(small_count + large_count):
        random = Random(f"{generate.__name__} {number}" + "+" * bool(counts))
        is_small = number < small_count
        rows = int(log_uniform(random, *((2, 50) if is_small else (50, max_rows))))
        # A small language has too little text to fill a large corpus without repeating itself.
        clusters = generate(random, random.choice(large * 2 + small * (rows < 12)), rows)
        members = [record for cluster in clusters for record in cluster]
        labels = np.repeat(np.arange(len(clusters)), list(map(len, clusters)))
        joined = list(map(_joined, members))
        fields = _columns(members) if random.random() < 0.5 else {}
        domain = f"{'small' if is_small else 'large'} {generate.__name__}"
        yield Corpus(domain, joined, labels, fields)


@cache
def _language(data: Path, name: str) -> Language:
    rows = read_rows(data, name)[:25_000]
    return Language([row["text"] for row in rows], spaced="-zh" not in name)


def _table(domain: str, rows: Sequence[dict[str, str]], labels: Sequence[object]) -> Corpus:
    records = [{k: v for k, v in row.items() if k not in ("id", "cluster")} for row in rows]
    return Corpus(domain, list(map(_joined, records)), _numbered(labels), _columns(records))


def _joined(record: dict[str, str]) -> str:
    return "\n".join(filter(None, record.values()))


def _columns(records: Sequence[dict[str, str]]) -> dict[str, list[str]]:
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name, "") for record in records] for name in names}


def _numbered(labels: Sequence[object]) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def _sender(post: str) -> str:
    line = re.search(r"^From: (.*)", post, re.MULTILINE)[1]
    address = re.search(r"[^\s<(]+@[^\s>)]+", line)
    return (address[0] if address else line).lower()
