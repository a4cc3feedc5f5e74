"""Records whose columns together describe one thing, such as a citation or a listing."""

from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.io.columns.fields import MAPPINGS, Field, OptionalColumn, Sample, items_of, plain_name

# Each field with its other names, in the order in which fields are joined.
_CITATION_FIELDS = {
    "title": ("article_title", "document_title", "ti"),
    "authors": ("author", "author_names", "au"),
    "journal": ("venue", "source_title", "publication_title", "journal/book", "booktitle", "so"),
    "year": ("publication_year", "published_year", "pubyear", "py"),
    "volume": ("vl",),
    "issue": ("is",),
    "pages": ("page", "page_start", "start_page", "pagination", "bp"),
    "doi": ("di",),
    "abstract": ("abstract_note", "ab"),
}
_LISTING_FIELDS = {
    "title": ("name", "product_name", "company", "company_name", "site_name", "full_name"),
    "first_name": ("given_name",),
    "last_name": ("surname", "family_name"),
    "artist": (),
    "album": (),
    "brand": ("manufacturer",),
    "model": ("model_number",),
    "color": ("colour",),
    "size": (),
    "variant": (),
    "year": (),
    "address": ("street", "street_address"),
    "city": ("town",),
    "zip": ("zip_code", "postcode", "postal_code"),
    "phone": ("telephone", "phone_number"),
    "email": (),
    "description": (),
}
_MIN_CITATION_FIELDS = 3
# A table with one of these holds the documents themselves, whatever else it says about them.
_FULL_TEXTS = ("text", "full_text", "fulltext", "body", "content", "contents", "article")

CITATION_ABSTRACT = OptionalColumn("(a citation's abstract)")
"""Asks for what a citation's composed text leaves out. It is null for any other document."""


def citation_fields(sample: Sample, taken: Collection[Field | None]) -> dict[str, Field]:
    """The fields of a table of citations by their usual names; none for any other table."""
    found = _find(_CITATION_FIELDS, sample, taken)
    return found if "title" in found and len(found) >= _MIN_CITATION_FIELDS else {}


def exported_citation(sample: Sample) -> dict[str, Field]:
    """The fields that identify a paper, if a table is a database's export of citations."""
    found = citation_fields(sample, ())
    found.pop("abstract", None)
    names = [name for value in sample.get(found.get("authors", ()), ()) for name in items_of(value)]
    if any(isinstance(name, MAPPINGS) for name in names):  # each service has its own form of these
        return {}
    has_venue = found.pop("journal", None) or found.keys() & {"volume", "pages", "doi"}
    has_full_text = any(plain_name(field[0]) in _FULL_TEXTS for field in sample)
    if "volume" not in found:  # PubMed has the volume and pages only within this column
        found |= _find({"citation": ()}, sample, ())
    return found if has_venue and found.keys() >= {"authors", "year"} and not has_full_text else {}


def synonym(name: str, sample: Sample) -> Field | None:
    """The column in which a table of citations has what others call `name`: `DI` for `doi`."""
    for usual, field in citation_fields(sample, ()).items():
        if plain_name(name) in (usual, *_CITATION_FIELDS[usual]):
            return field
    return None


def listing_fields(sample: Sample, taken: Collection[Field | None]) -> dict[str, Field]:
    """Likewise for a table of named things: products, places, people or recordings."""
    found = _find(_LISTING_FIELDS, sample, taken)
    return found if "title" in found or "last_name" in found else {}


def join_fields(batches: Sequence[Mapping[str, pa.Array]]) -> dict[str, pa.Array]:
    """Each field over all batches, empty where an input lacks it; none if one has no fields."""
    if not all(batches):
        return {}
    blanks = [strings_from_list([""] * len(next(iter(batch.values())))) for batch in batches]
    return {
        name: pa.concat_arrays(
            [batch.get(name, blank) for batch, blank in zip(batches, blanks, strict=True)]
        ).fill_null("")
        for name in dict.fromkeys(name for batch in batches for name in batch)
    }


def _find(
    names: dict[str, tuple[str, ...]], sample: Sample, taken: Collection[Field | None]
) -> dict[str, Field]:
    free = [field for field in sample if len(field) == 1 and field not in taken]
    columns = {plain_name(field[0]): field for field in reversed(free)}
    found: dict[str, Field] = {}
    for name, others in names.items():
        if present := [columns[it] for it in (name, *others) if it in columns]:
            found[name] = present[0]
    return found
