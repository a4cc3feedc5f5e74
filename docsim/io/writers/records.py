"""Citations and mail, written with the bytes they came with, or converted to RIS."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import IO

from docsim.core.monitor import muted, warn
from docsim.errors import UsageError
from docsim.io.arrow import as_text, is_missing
from docsim.io.columns.fields import LISTS, citation_fields, exported_citation, listed, plain_name
from docsim.io.readers.records.bibtex import citation_key
from docsim.io.readers.records.citations import (
    CITATION_COLUMNS,
    LIST_SEPARATOR,
    place_in,
    split_authors,
)
from docsim.io.readers.records.record_files import Fields, RecordBlock, RecordFile
from docsim.io.readers.source import Piece, Records, Source
from docsim.io.storage.formats import CITATION_FORMATS, FORMAT_TITLES
from docsim.io.writers.verbatim import encoding_writer

_RIS_TAGS = {
    "type": "TY",
    "title": "TI",
    "authors": "AU",
    "year": "PY",
    "journal": "T2",
    "volume": "VL",
    "issue": "IS",
    "pages": "SP",
    "doi": "DO",
    "abstract": "AB",
    "keywords": "KW",
    "pmid": "AN",
    "url": "UR",
    "publisher": "PB",
}
# What tables call the columns that are no part of a citation's identity.
_SHARED_COLUMNS = {
    **dict.fromkeys(("page_end", "end_page", "ep"), "last_page"),
    **dict.fromkeys(("keywords", "author_keywords", "manual_tags"), "keywords"),
    **dict.fromkeys(("pmid", "pubmed_id"), "pmid"),
    **dict.fromkeys(("url", "link"), "url"),
    "publisher": "publisher",
}
_WOS_HEADER = re.compile(rb"(\xef\xbb\xbf)?(FN |PT\t)")


def shared_format(sources: Sequence[Source]) -> str | None:
    """The record format that can hold all these inputs: their own, or RIS for any citations."""
    files = [source for source in sources if isinstance(source, RecordFile)]
    if not files or len(files) < len(sources):
        return None
    first = files[0]
    if all((it.format, it.record_form) == (first.format, first.record_form) for it in files):
        return first.format
    return "ris" if all(file.format in CITATION_FORMATS for file in files) else None


def require_writable(place: str, format: str, sources: Sequence[Source], *, added: bool) -> None:
    """Refuse a record format that these inputs cannot be written in."""
    title = FORMAT_TITLES[format]
    if added:
        raise UsageError(f"{place}: {title} cannot take more columns. Write a .csv or .jsonl file.")
    are_citations = all(map(_holds_citations, sources))
    if format == "fasttext":
        fits = all(source.format == format for source in sources)
    else:
        fits = format == shared_format(sources) or (format == "ris" and are_citations)
    if not fits:
        origins = {"ris": "citations", "wos": f"{title} exports of one layout"}
        origin = origins.get(format, f"{title} files")
        choices = ".ris, .csv or .jsonl" if are_citations else ".csv or .jsonl"
        raise UsageError(
            f"{place}: {title} is written only when all inputs are {origin}. "
            f"Write a {choices} file."
        )


def _holds_citations(source: Source) -> bool:
    with muted():
        return source.format in CITATION_FORMATS or bool(exported_citation(source.sample() or {}))


def write_records(
    file: IO[bytes], format: str, sources: Sequence[Source], pieces: Iterable[Piece]
) -> None:
    verbatim = [it for it in sources if isinstance(it, RecordFile) and it.format == format]
    write = encoding_writer(file, verbatim if len(verbatim) == len(sources) else [])
    groups = groupby((records for records, _ in pieces), key=lambda records: id(records.source))
    group = next(groups, None)
    tail = b""
    keys: Counter[bytes] = Counter()
    for source in sources:
        has_records = group is not None and group[0] == id(source)
        blocks = group[1] if group and has_records else iter(())
        kept = (it for block in blocks if isinstance(block, RecordBlock) for it in block.placed())
        is_in_lines = isinstance(source, RecordFile) and source.record_form is not None
        if not isinstance(source, RecordFile):
            parts: Iterator[bytes] = map(_as_ris, _table_citations(source, blocks))
        elif source.format == format:
            parts = _with_fillers(source, kept, source is sources[0], source is sources[-1])
        else:
            parts = (_as_ris(source.fields(*record)) for record in kept)
        for number, part in enumerate(parts):
            if number == 0 and tail:
                write(_gap(tail, blank_line=not is_in_lines))
            if format == "bibtex" and (key := citation_key(part)):
                keys[key.lower()] += 1
            write(part)
            tail = part[-4:]
        if has_records:
            group = next(groups, None)
    if shared := [key.decode(errors="replace") for key, count in keys.items() if count > 1]:
        warn(
            f"Several entries in the output have the same key: {listed(shared)}. BibTeX reads only "
            "the first of each, so give the others new keys."
        )


def _with_fillers(
    source: RecordFile, kept: Iterable[tuple[int, bytes]], is_first: bool, is_last: bool
) -> Iterator[bytes]:
    """Records in their places among the fillers, which may grow as the records are read."""
    done = 0

    def fillers(before: float) -> Iterator[bytes]:
        nonlocal done
        while done < len(source.fillers) and source.fillers[done][0] < before:
            filler = source.fillers[done][1]
            done += 1
            # Joined exports need one header and one end, since readers stop at the first `EF`.
            is_inner = not is_last if filler.startswith(b"EF") else not is_first
            is_frame = filler.startswith(b"EF") or _WOS_HEADER.match(filler)
            if not (source.format == "wos" and is_frame and is_inner):
                yield filler

    for offset, record in kept:
        yield from fillers(offset)
        yield record
    yield from fillers(float("inf"))


def _gap(tail: bytes, *, blank_line: bool) -> bytes:
    """What must follow a file that ends in `tail`, before the next one starts."""
    ends = tail[len(tail.rstrip(b"\r\n")) :]
    ending = b"\r\n" if b"\r\n" in ends else b"\n"
    return ending * max(0, 1 + blank_line - len(ends.splitlines()))


def _table_citations(source: Source, blocks: Iterable[Records]) -> Iterator[Fields]:
    """The rows of a database's table, with the shared columns under their usual names."""
    with muted():
        found = citation_fields(source.sample() or {}, ())
    usual = {field[0]: name for name, field in found.items()}
    for row in (row for block in blocks for row in block.rows() or block.table().to_pylist()):
        fields: Fields = {"type": "JOUR" if "journal" in found else "GEN"}
        for column, value in row.items():
            name = usual.get(column) or _SHARED_COLUMNS.get(plain_name(column), f"table_{column}")
            items = value if isinstance(value, LISTS) else [value]
            cells = (" ".join(as_text(it).split()) for it in items if not is_missing(it))
            fields[f"table_{column}" if name in fields else name] = LIST_SEPARATOR.join(cells)
        fields["authors"] = LIST_SEPARATOR.join(split_authors(fields.get("authors") or ""))
        if fields.get("pages") and (last := fields.pop("last_page", None)):
            fields["pages"] = f"{fields['pages']}-{last}"
        if "volume" not in found:
            fields |= place_in(fields.get("table_Citation"))
        yield fields


def _as_ris(fields: Fields) -> bytes:
    """A citation in RIS. Fields that RIS has no tag for become notes."""
    lines = []
    for name, value in fields.items():
        if not value:
            continue
        if name not in CITATION_COLUMNS:
            lines.append(("N1", f"{name}: {value}"))
        elif name in ("authors", "keywords"):
            lines += [(_RIS_TAGS[name], item) for item in value.split(LIST_SEPARATOR)]
        elif name == "pages":
            lines += zip(("SP", "EP"), value.split("-", 1), strict=False)
        else:
            lines.append((_RIS_TAGS[name], value))
    return ("".join(f"{tag}  - {value}\n" for tag, value in lines) + "ER  - \n\n").encode()
