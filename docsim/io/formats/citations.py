"""Citations in any format: their shared columns, their compared text, and conversion to RIS."""

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from docsim.core.monitor import muted
from docsim.io.arrow import as_text, is_missing
from docsim.io.columns.content import Content, Kind
from docsim.io.columns.fields import LISTS, citation_fields, name_stem, plain_doi
from docsim.io.formats.extraction import with_short_references
from docsim.io.formats.source import Records, Source
from docsim.io.formats.table import CITATION_FORMATS
from docsim.io.formats.values import with_code

LIST_SEPARATOR = "; "
MAX_SHORT_TITLE = 30
"""The length up to which a title, such as "Editorial", does not identify a paper."""
_MIN_ABSTRACT = 30  # characters: more than "[No abstract available]"
Fields = dict[str, str | None]
"""The values of one record, by column."""

_DOI = re.compile(r"10\.\d{4,9}/\S+")
_NUMBER = re.compile(r"[1-9]\d{0,11}")
_PAGES = re.compile(r"(?i)(?!e)[a-z]{0,2}(?>0*(\d+))[a-z]?(?: ?[-–]+ ?[a-z]{0,2}(\d+)[a-z]?)?")
_YEAR = re.compile(r"(?<!\d)(1[5-9]|20)\d\d")
_MARKUP = re.compile(r"</?(i|b|u|em|strong|sub|sup|inf|scp|span|italic)\b[^<>]*>", re.IGNORECASE)
_ACCENTS = re.compile("[\u0300-\u036f]")
_RUN_OF_MARKS = re.compile(r"([^\0-\x7f\w]{200})[^\0-\x7f\w]+")  # quadratic to normalise
_NEXT_AUTHOR = re.compile(r"[;|\n]| and | & |//")
_PLACE = re.compile(r";(?P<volume>\d[^:;(]*)(?:\((?P<issue>[^()]*)\))?:(?P<pages>[^\s.]+)")
_INITIALS = re.compile(r"([A-Z][.-]*){1,3}|Jr\.?|Sr\.?")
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
CITATION_COLUMNS = tuple(_RIS_TAGS)
"""The columns that every citation has, if only as null."""
# The stems of the names that tables give to shared columns which do not identify a citation.
_SHARED_COLUMNS = {
    **dict.fromkeys(("end page", "last page", "other page", "ep"), "last_page"),
    **dict.fromkeys(("keyword", "author keyword", "manual tag"), "keywords"),
    **dict.fromkeys(("pmid", "id pubmed", "id med"), "pmid"),
    **dict.fromkeys(("url", "link"), "url"),
    "publisher": "publisher",
}
# The same for further tags and columns that can tell works apart.
_FURTHER_COLUMNS = {
    **dict.fromkeys(("edition", "et", "en"), "edition"),
    **dict.fromkeys(("type", "content type", "reference type", "doc type"), "genre"),
    **dict.fromkeys(("m3", "pt", "dt"), "genre"),
    "chapter": "chapter",
    "crossref": "crossref",
}
_FORMAT_PREFIX = re.compile(r"^((ris|bibtex|medline|wos|table)_)+")
# The keys in which two copies of one entry differ: those of a library, a database or a file.
_NOTED = re.compile(
    r".*(id|key|url|link|file|pdf|note|keyword|tag|group|owner|date|time|cit|count|rank|source).*"
    r"|bib.*|is[bs]n|address|location|month|day|da|ee|language|copyright|comment|priority|short.*"
)
_NOTE = re.compile(r"\b((?:bibtex|medline|wos|table)_[^:;]{1,200}): ([^;]*)")
# Each kind of work, by its RIS type or a database's word for it. The first that fits counts.
_KINDS = {
    "thesis": r"\bthes(is)?\b|dissertation",
    "patent": r"\bpat(ent)?\b",
    "preprint": r"preprint",
    "contribution": r"\b(e?chap|cpaper|conf)\b|chapter|book.?section|conference.?paper|proceedings",
    "article": r"\be?jour\b|article",
    "book": r"^(e|ed)?book\b",
    "report": r"^(rprt|report)\b",
}
_PROCEEDINGS = re.compile(r"(?i)\b(conf|proc|symp|congr|workshop|meeting|lecture|abstr|advances)")
_PREPRINTS = re.compile(r"(?i)rxiv|preprint|^(corr|ssrn|research square)\b")
_SUPPLEMENT = re.compile(r"(?i)suppl|(meeting|conference).?abstract|letter|\b([as]\d+|\d+[as])\b")
_SMALL_WORD = re.compile(r"(?i)of|the|and|on|in|for|at")
_VENUE_WORD = re.compile(r"(?i)j|journal|int(ernational)?|proc(eedings)?|handbook")
_ANNOTATION = re.compile(r"\.?\[(Erratum appears|Retraction) in .*")
# The marks in the title of a note about another work. Scopus and Web of Science add its place.
_NOTICES = {
    "erratum": r"^\W*(\w+ )?(errat(um|a)|corrigend(um|a)|correction(?=\s*([^\w\s]|to\b|for\b|$)))"
    r"|[^\w\s] ?(erratum|corrigendum|correction)\W*$|\(vol \d+, pg |\(\d{4}\) \d+ \(",
    "retraction": r"^\W*(notice of )?retraction\b|\(retraction of ",
    "reply": r"^\W*(in |authors?\W*(s\W*)? )?(reply|response to|rejoinder)\b"
    r"|\b(reply|rejoinder|authors?\W*(s\W*)? response)\W*$",
    "comment": r"^\W*(re:|comment(s|ary)? on\b)",
}
_PART = re.compile(r"(?i:\b(?:part|pt)\.? ?(\d+|[ivx]+|one|two|three)\b)|[.:] ([IVX]+)[.:] ")
_EDITION = re.compile(r"(?i)\b(\w+) (?:edition|edn?)\W*$")
_NUMERALS = {
    word: str(number)
    for words in (
        "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx",
        "one two three four five six seven eight nine ten",
        "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
    )
    for number, word in enumerate(words.split(), 1)
}


class Tags:
    """The tagged values of one citation. Tags that no shared column takes become columns too."""

    def __init__(self, format: str, values: Iterable[tuple[str, str]]) -> None:
        self._format = format
        self._values: dict[str, list[str]] = {}
        for tag, value in values:
            if value:
                self._values.setdefault(tag, []).append(value)

    def get(self, *tags: str) -> list[str]:
        return [value for tag in tags for value in self._values.get(tag, [])]

    def take(self, *tags: str) -> str | None:
        """Remove the first of these tags that is present, and return its values as one."""
        tag = next((tag for tag in tags if tag in self._values), None)
        return None if tag is None else LIST_SEPARATOR.join(self._values.pop(tag))

    def take_year(self, *tags: str) -> str | None:
        """Return the first year in these tags, and remove its tag if it holds nothing else."""
        return self._take_part(_YEAR, tags)

    def take_doi(self, *tags: str) -> str | None:
        """Return the first DOI in these tags, and remove its tag if it holds nothing else."""
        return self._take_part(_DOI, tags)

    def take_pages(self, first: str, last: str) -> str | None:
        """Remove the tags of the first and last page, and return them as a range."""
        start = self.take(first)
        end = self.take(last) if start else None
        return f"{start}-{end}" if end else start

    def _take_part(self, pattern: re.Pattern[str], tags: Iterable[str]) -> str | None:
        for tag in tags:
            for value in self.get(tag):
                if found := pattern.search(value):
                    if self.get(tag) == [found[0]]:
                        self.take(tag)
                    return found[0]
        return None

    def citation(self, **shared: str | None) -> Fields:
        """Return the shared columns, then the tags that are left, named like `ris_N1`."""
        left = {f"{self._format}_{tag}": self.take(tag) for tag in list(self._values)}
        return dict.fromkeys(CITATION_COLUMNS) | shared | left


def citation_text(fields: Mapping[str, str | None]) -> str | None:
    """Compose the title, first author's surname, year, and a code for volume and first page.

    Databases agree on these, but not on abstracts, first names or the spelling of journals. Returns
    None if the fields are too few to identify a work.
    """
    fields = {**_place_in(fields.get("citation")), **fields}
    title = _plain(fields.get("title"))
    surname = _first_surname(_plain(fields.get("authors")))
    numbers = map(fields.get, ("volume", "issue", "pages"))
    volume, issue, page = (_first_match(_NUMBER, value) for value in numbers)
    year, doi = _first_match(_YEAR, fields.get("year")), _first_match(_DOI, fields.get("doi"))
    text = f"{title}\n{surname} {year}".strip()
    if len(title) > MAX_SHORT_TITLE:
        return with_code(text, f"{volume} {page}") if page else text
    if not title and not (surname and page):
        return None
    # Databases often leave out the issue, but it counts where each one starts at page 1.
    where = [volume, issue if int(page or 0) < 10 else "", page or doi]
    return with_code(text, " ".join([surname, year, *where]).casefold(), decisive=True)


def citation_content(fields: Mapping[str, str | None]) -> Content:
    """Return the fields that can show two citations with like texts to be different works.

    Databases spell and garble most fields differently, so many count only where pages are missing.
    """
    own = defaultdict(str, {name: _plain(value) for name, value in _with_further(fields)})
    title, year = _ANNOTATION.sub("", own["title"]), _first_match(_YEAR, own["year"])
    doi, kind = plain_doi(_first_match(_DOI, own["doi"])), _kind_of_work(own)
    first, last = _page_range(own["pages"])
    notice = "erratum" if re.search("(?i)erratum|correction", own["genre"]) else title and "none"
    # The abstracts of a meeting, or the letters on a paper, share pages and often a DOI.
    is_shared = any(_SUPPLEMENT.search(own[it]) for it in ("genre", "volume", "issue", "pages"))
    is_shared |= "supp" in doi
    # EndNote files the date of a paper's first appearance as its edition, and cuts the volume
    # "61 (Suppl. 1)" down to "1)".
    edition = "" if _YEAR.match(own["edition"]) else own["edition"]
    volume = "" if re.fullmatch(r"\d\)", own["volume"]) else _numeral(own["volume"])
    page = _first_match(_NUMBER, own["pages"])
    place = f"{volume}, page {page}" if volume and page not in ("", "1") else volume
    values = [
        ("doi", Kind.CODE, doi),
        ("edition", Kind.TEXT, _numeral(edition) or edition or _numeral_in(_EDITION, title)),
        ("chapter", Kind.TEXT, own["chapter"]),
        ("part", Kind.CODE, _numeral_in(_PART, title)),
        ("notice", Kind.CODE, _first_fit(_NOTICES, title) or notice),
        ("kind of work", Kind.DETAIL, kind),
        # These agree if one of two numbers does, since a database may have the other wrong. And a
        # paper is often online a year before it is printed.
        ("volume", Kind.CODE, volume) if kind == "book" else ("volume", Kind.GIST, place),
        ("pages", Kind.GIST, last and f"{first}, {last}"),
        ("years", Kind.GIST, year and f"{year}, {int(year) + 1}"),
    ]
    if doi:
        values.append(("first page", Kind.CODE, first))
    elif not (year and own["journal"]):
        values.append(("crossref", Kind.CODE, own["crossref"]))
    if not own["pages"] and not (volume and own["journal"]):
        values += [("year", Kind.DETAIL, year), ("number", Kind.DETAIL, _numeral(own["issue"]))]
    if not (first and volume) and len(title) <= MAX_SHORT_TITLE:
        values.append(("journal", Kind.GIST, _venue_words(own["journal"])))
    if (is_shared or not first) and len(own["abstract"]) >= _MIN_ABSTRACT:
        values.append(("abstract", Kind.GIST, own["abstract"]))
    if not first:
        values.append(("numbers in the title", Kind.GIST, " ".join(re.findall(r"\d+", title))))
    values += _unknown_keys(fields)
    if is_shared:
        values.append(("first author", Kind.GIST, _first_surname(own["authors"])))
    return Content([value for value in values if value[2]], "" if is_shared else doi, title)


def _page_range(pages: str) -> tuple[str, str]:
    """Return the first and last page in full, if they place a work among others.

    They do not in an article that has a number, as e1406, or that counts its own pages from 1.
    """
    found = _PAGES.fullmatch(pages)
    if not found or found[1] == "1":
        return "", ""
    first, last = found.groups("")
    return first, last and first[: -len(last)] + last


def _venue_words(name: str) -> str:
    """Return the words that tell a journal or book from others, and their initials."""
    words = [word for word in re.findall(r"\w+", name) if not _SMALL_WORD.fullmatch(word)]
    initials = ["".join(word[0] for word in words)] if len(words) > 2 else []
    return " ".join([*(word for word in words if not _VENUE_WORD.fullmatch(word)), *initials])


def _with_further(fields: Mapping[str, str | None]) -> Iterator[tuple[str, str | None]]:
    """Yield the shared columns, and those of `_FURTHER_COLUMNS`, also from the notes we write."""
    further: dict[str, list[str]] = defaultdict(list)
    for name, value in (*fields.items(), *_NOTE.findall(fields.get("ris_N1") or "")):
        if name in CITATION_COLUMNS:
            yield name, value
        elif value and (usual := _FURTHER_COLUMNS.get(name_stem(_FORMAT_PREFIX.sub("", name)))):
            further[usual].append(value.rstrip())
    yield from ((name, " ".join(filter(None, it)).strip()) for name, it in further.items())


def _unknown_keys(fields: Mapping[str, str | None]) -> Iterator[tuple[str, Kind, str]]:
    """Yield a BibTeX entry's other keys, such as `version` or `school`, except bookkeeping."""
    for name, value in fields.items():
        key = name.removeprefix("bibtex_")
        if value and key != name and key not in _FURTHER_COLUMNS and not _NOTED.fullmatch(key):
            yield key, Kind.GIST, _plain(value)


def _kind_of_work(own: Mapping[str, str]) -> str:
    """Return the kind of work, or "" if it is unknown or databases would disagree about it."""
    kind = _first_fit(_KINDS, own["genre"]) or _first_fit(_KINDS, own["type"])
    if _PREPRINTS.search(own["journal"]):
        return "preprint"
    is_sure = {
        "article": own["journal"] and not _PROCEEDINGS.search(own["journal"]),
        # Proceedings with a volume may be an issue of a journal.
        "contribution": own["chapter"] or (own["journal"] and not own["volume"]),
        "book": "-" not in own["pages"],
    }
    return kind if is_sure.get(kind, True) else ""


def _first_fit(patterns: Mapping[str, str], text: str) -> str:
    return next((name for name, it in patterns.items() if re.search(it, text, re.I)), "")


def _numeral(text: str) -> str:
    """Return the first number in a text, in digits: 3 for "3rd", "Third ed." and "vol. III"."""
    words = re.findall(r"\w+", text.casefold())
    return _first_match(_NUMBER, text) or next(filter(None, map(_NUMERALS.get, words)), "")


def _numeral_in(pattern: re.Pattern[str], title: str) -> str:
    return _numeral(_first_match(pattern, title))


def table_contents(source: Source, records: Records) -> list[Content]:
    """Return the content of each row in a block of a table of citations."""
    return list(map(citation_content, _table_citations(source, [records])))


def _plain(value: str | None) -> str:
    """Remove the markup and accents that some databases keep and others drop."""
    text = _MARKUP.sub("", html.unescape(with_short_references(value or "")))
    text = _RUN_OF_MARKS.sub(r"\1", text)
    text = unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", text)))
    return text.rstrip(". ")


def _place_in(reference: str | None) -> Fields:
    """Parse the volume, issue and pages of a reference like "Ecology. 2020 Mar;12(3):101-110"."""
    found = _PLACE.search(reference or "")
    return dict(found.groupdict()) if found else {}


def _split_authors(authors: str) -> list[str]:
    """Split a cell into names. Commas separate them only if each has initials, as "Li M" does."""
    names = _NEXT_AUTHOR.split(authors)
    parts = [part.split() for part in authors.split(",")]
    if len(names) == 1 and all(len(it) > 1 and _INITIALS.fullmatch(it[-1]) for it in parts):
        names = authors.split(",")
    return [name.strip() for name in names if name.strip()]


def _first_surname(authors: str) -> str:
    """Return the first author's surname.

    It is `Berg` for "van der Berg, Jan", "van der Berg J" and "Jan van der Berg".
    """
    family, comma, _ = next(iter(_split_authors(authors)), "").partition(",")
    words = family.split()
    # In "Berg J, et al." the comma separates authors, but in "DE WIT, J" it follows the surname.
    is_surname = bool(comma) and family.isupper()
    while not is_surname and len(words) > 1 and _INITIALS.fullmatch(words[-1]):
        words.pop()
    return words[-1] if words else ""


def _first_match(pattern: re.Pattern[str], value: str | None) -> str:
    found = pattern.search(value or "")
    return found[0] if found else ""


def as_ris(source: Source, blocks: Iterable[Records]) -> Iterator[bytes]:
    """Convert citations, from a citation format or from a database's table, to RIS records."""
    if source.format in CITATION_FORMATS:
        return (_ris_record(fields) for block in blocks for fields in block.rows() or ())
    return map(_ris_record, _table_citations(source, blocks))


def _table_citations(source: Source, blocks: Iterable[Records]) -> Iterator[Fields]:
    """Yield the rows of a database's table, with the shared columns under their usual names."""
    with muted():
        found = citation_fields(source.sample() or {}, ())
    usual = {field[0]: name for name, field in found.items()}
    for row in (row for block in blocks for row in block.rows() or block.table().to_pylist()):
        fields: Fields = {"type": "JOUR" if "journal" in found else "GEN"}
        for column, value in row.items():
            name = usual.get(column) or _SHARED_COLUMNS.get(name_stem(column), f"table_{column}")
            items = value if isinstance(value, LISTS) else [value]
            cells = (" ".join(as_text(it).split()) for it in items if not is_missing(it))
            fields[f"table_{column}" if name in fields else name] = LIST_SEPARATOR.join(cells)
        fields["authors"] = LIST_SEPARATOR.join(_split_authors(fields.get("authors") or ""))
        if fields.get("pages") and (last := fields.pop("last_page", None)):
            fields["pages"] = f"{fields['pages']}-{last}"
        if "volume" not in found:
            fields |= _place_in(fields.get("table_Citation"))
        yield fields


def _ris_record(fields: Fields) -> bytes:
    """Spell a citation in RIS. Fields that RIS has no tag for become notes."""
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
