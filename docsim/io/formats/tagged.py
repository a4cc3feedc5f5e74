"""Citations with a tag at the start of each line: RIS, MEDLINE and Web of Science."""

import re
from collections.abc import Container, Iterator

from docsim.io.formats.citations import LIST_SEPARATOR, Fields, Tags
from docsim.io.formats.record_files import LINE_START, CitationFile
from docsim.io.formats.record_files import write_records as write_records
from docsim.io.formats.source import Opening, Source
from docsim.io.formats.table import WOS_TABLE_HEADER

# Ovid and the Cochrane Library put such lines above each record. They count as part of it.
_RIS_HEADING = (
    rb"(?:\d+\.|<\d+>|Record #\d+ of \d+(?:\s+(?:Provider|Content):[^\r\n]*+){0,2}) *[\r\n]+"
)
_RIS_TAG = re.compile(
    rb"(?:%s|(?<=ER  - )(?:\xef\xbb\xbf)?(?=TY))(?:%s)?" % (LINE_START, _RIS_HEADING)
    # An `ER` with a value is a wrapped line of an abstract, unless the next file was joined on.
    + rb"(?!ER +- +(?!TY |\xef)\S)(?P<tag>[A-Z][A-Z0-9]) {1,2}-(?!\S)"
)
_RIS_LINE = re.compile(r"([A-Z][A-Z0-9]{1,3}) {1,2}-(?: (.*))?")
_MEDLINE_START = re.compile(
    LINE_START + rb"PMID- |(?:\A|(?<=\n\n)|(?<=\n\r\n)|(?<=\r\r))(?:OWN|PMC) - "
)
_MEDLINE_LINE = re.compile(r"(?=.{4}-)([A-Z][A-Z0-9]{1,3}) *-(?: (.*))?")
_WOS_START = re.compile(
    rb"%s(?:PT |FN |EF(?=\s|\xef|FN |\Z))|(?<=[\r\n]EF)(?:\xef\xbb\xbf)?FN " % LINE_START
)
_WOS_HEADER = re.compile(rb"(\xef\xbb\xbf)?(FN |PT\t)")
_WOS_RECORD = re.compile(rb"(?:\xef\xbb\xbf)?PT ")
_WOS_LINE = re.compile(r"([A-Z][A-Z0-9])(?: (.*))?")
_WOS_LISTS = frozenset(["AU", "AF", "BA", "BF", "BE", "CA", "GP", "C1", "CR"])
_WOS_TYPES = {"J": "JOUR", "B": "BOOK", "S": "SER", "C": "CONF", "P": "PAT"}


def open_source(opening: Opening) -> Source:
    if opening.format != "wos":
        return Ris(opening) if opening.format == "ris" else Medline(opening)
    is_table = re.match(WOS_TABLE_HEADER, opening.head)
    return WebOfScienceTable(opening) if is_table else WebOfScience(opening)


class Ris(CitationFile):
    """A RIS file, whose records run from `TY` to `ER`."""

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        """Yield each first tag after `ER`, and each second `TY` where `ER` is missing."""
        is_open = has_type = False
        for line in _RIS_TAG.finditer(data):
            tag = line["tag"]
            if line.end() == len(data) and not final:
                return
            if tag != b"ER" and (not is_open or (tag == b"TY" and has_type)):
                yield line.start()
                has_type = False
            is_open, has_type = tag != b"ER", has_type or tag == b"TY"

    def is_record(self, piece: bytes) -> bool:
        first = _RIS_TAG.match(piece)
        return first is not None and first["tag"] != b"ER"

    def fields(self, offset: int, record: bytes) -> Fields:
        tags = Tags("ris", _tagged_values(record, _RIS_LINE, lists=["KW", "AU", "A1", "UR"]))
        return tags.citation(
            type=tags.take("TY"),
            title=tags.take("TI", "T1", "CT", "BT"),
            authors=tags.take("AU", "A1"),
            year=tags.take_year("PY", "Y1", "DA"),
            journal=tags.take("JF", "T2", "JO", "JA", "J2", "J1", "BT"),
            volume=tags.take("VL"),
            issue=tags.take("IS"),
            pages=tags.take_pages("SP", "EP"),
            doi=tags.take_doi("DO", "DI", "DOI", "M3", "L3"),
            abstract=tags.take("AB", "N2"),
            keywords=tags.take("KW"),
            url=tags.take("UR"),
            publisher=tags.take("PB"),
        )


class Medline(CitationFile):
    """A MEDLINE file, as PubMed exports it."""

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        return (line.start() for line in _MEDLINE_START.finditer(data))

    def is_record(self, piece: bytes) -> bool:
        return bool(_MEDLINE_START.match(piece))

    def fields(self, offset: int, record: bytes) -> Fields:
        values = _tagged_values(record, _MEDLINE_LINE)
        is_book = any(tag == "BTI" for tag, _ in values)
        dois = [("DOI", value) for _, value in values if value.endswith(" [doi]")]
        tags = Tags("medline", values)
        return tags.citation(
            type="CHAP" if is_book else "JOUR",
            title=tags.take("TI", "BTI", "TT"),
            authors=tags.take("FAU", "AU", "CN"),
            year=tags.take_year("DP"),
            journal=tags.take("JT", "TA", "BTI"),
            volume=tags.take("VI"),
            issue=tags.take("IP"),
            pages=tags.take("PG"),
            doi=Tags("medline", dois).take_doi("DOI"),
            abstract=tags.take("AB"),
            keywords=tags.take("OT", "MH"),
            pmid=tags.take("PMID"),
            publisher=tags.take("PB"),
        )


class _WosExport(CitationFile):
    """A Web of Science export of either layout."""

    def keeps_filler(self, filler: bytes, is_first: bool, is_last: bool) -> bool:
        # Joined exports need one header and one end, since readers stop at the first `EF`.
        if filler.startswith(b"EF"):
            return is_last
        return is_first or not _WOS_HEADER.match(filler)


class WebOfScience(_WosExport):
    """Web of Science's plain text export. `FN` and `VR` above and `EF` below are fillers."""

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        lines = _WOS_START.finditer(data)
        return (line.start() for line in lines if final or line.end() < len(data))

    def is_record(self, piece: bytes) -> bool:
        return bool(_WOS_RECORD.match(piece))

    def fields(self, offset: int, record: bytes) -> Fields:
        return _wos_citation(Tags("wos", _tagged_values(record, _WOS_LINE, lists=_WOS_LISTS)))


class WebOfScienceTable(_WosExport):
    """Web of Science's tab-delimited export, which has a line of tags and never quotes a cell."""

    def __init__(self, opening: Opening) -> None:
        self._tags = opening.head.splitlines()[0].decode(errors="replace").split("\t")
        super().__init__(opening)

    @property
    def record_form(self) -> object:
        return self._tags

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        return (line.end() for line in re.finditer(rb"[\r\n](?=[^\r\n])", data))

    def is_record(self, piece: bytes) -> bool:
        return bool(piece.strip()) and not re.match(rb"(\xef\xbb\xbf)?PT\t", piece)

    def fault(self, record: bytes) -> str | None:
        is_too_wide = record.rstrip().count(b"\t") >= len(self._tags)
        return "the row has more cells than the header" if is_too_wide else None

    def fields(self, offset: int, record: bytes) -> Fields:
        cells = map(str.strip, record.decode(errors="replace").split("\t"))
        return _wos_citation(Tags("wos", zip(self._tags, cells, strict=False)))


def _wos_citation(tags: Tags) -> Fields:
    return tags.citation(
        type=_WOS_TYPES.get(LIST_SEPARATOR.join(tags.get("PT")), "GEN"),
        title=tags.take("TI"),
        authors=tags.take("AF", "AU", "CA"),
        year=tags.take_year("PY", "EA"),
        journal=tags.take("SO"),
        volume=tags.take("VL"),
        issue=tags.take("IS"),
        pages=tags.take_pages("BP", "EP") or tags.take("AR"),
        doi=tags.take_doi("DI"),
        abstract=tags.take("AB"),
        keywords=tags.take("DE", "ID"),
        pmid=tags.take("PM"),
        publisher=tags.take("PU"),
    )


def _tagged_values(
    record: bytes, pattern: re.Pattern[str], lists: Container[str] = ()
) -> list[tuple[str, str]]:
    """Return each tag of a record with its value.

    A line without a tag continues the value, or is the next item if the tag is one of `lists`.
    """
    values: list[tuple[str, list[str]]] = []
    for raw in record.splitlines():
        line = raw.decode(errors="replace").lstrip("\ufeff")
        if tagged := pattern.fullmatch(line):
            if tagged[1] == "ER" and not (tagged[2] or "").strip():
                break
            values.append((tagged[1], [tagged[2] or ""]))
        elif values and values[-1][0] in lists:
            values.append((values[-1][0], [line]))
        elif values:
            values[-1][1].append(line)
    return [(tag, " ".join(filter(None, map(str.strip, lines)))) for tag, lines in values]
