"""BibTeX and BibLaTeX. `@string`, `@preamble`, `@comment` and free text are fillers.

No library splits the entries, since we need their exact bytes, a block at a time.
"""

import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from html.entities import html5
from typing import IO, cast

from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io.columns.fields import listed
from docsim.io.formats import record_files
from docsim.io.formats.citations import LIST_SEPARATOR, Fields, Tags
from docsim.io.formats.record_files import LINE_START, CitationFile
from docsim.io.formats.source import Opening
from docsim.io.formats.streams import TextRecords
from docsim.io.shards import Kept

MAX_EXPANDED = 100_000
"""How many bytes the `@string` names in one entry or definition may stand for."""
_MAX_OVERRUN = 1 << 16
"""How far an entry's closing brace is sought past a line that looks like the next entry."""

_OPENING = rb"@[ \t]*(?P<type>[A-Za-z]+)\s*(?P<bracket>[{(])"
_COMMENT_OR_ENTRY = re.compile(rb"%[^\r\n]*|(?:" + LINE_START + rb"[ \t]*|(?<!\w))" + _OPENING)
_ENTRY = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*" + _OPENING)
_ENTRY_ON_NEW_LINE = re.compile(rb"[\r\n][ \t]*" + _OPENING)
_AFTER_ENTRY = re.compile(rb",?(?:\s*[\r\n])?")
_CONTENT = re.compile(rb"\S")
# Some programs write a lone `\{`, and others end a path in `\}`, so both readings are tried.
_BRACKETS = (rb'(?s)\\.|[{}")]', rb'[{}")]')
_BRACES = (rb'(?s)\\.|[{}"]', rb'[{}"]')  # enough unless an entry is in parentheses
_OPEN, _CLOSE, _QUOTE, _PARENTHESIS, _CLOSING_PARENTHESIS = b'{}"()'
_BracketIndex = tuple[list[int], list[int], dict[tuple[int, int], list[int]]]
_NOT_RECORDS = (b"string", b"preamble", b"comment")
_KEY = re.compile(rb"\s*+((?:\s*+[^\s,={}])*?)\s*+(?:,|[})]\s*+$)")
_FIELD = re.compile(rb'(?:[\s,]|%[^\r\n]*)*+(?:([^\s=,{}"]++(?: [^\s=,{}"]++)*+)\s*=\s*|[^,]*)')
"""The name of the next field, or else the text to skip."""
_BARE_VALUE = re.compile(rb"[^\s,#})]*")
_CONCATENATION = re.compile(rb"\s*#\s*")
_BACKSLASH_OF_SIGN = re.compile(r"\\(?=[_%&#])")
_PARENTS = re.compile(rb'[\s,](?:crossref|xref|xdata)\s*=\s*[{"]?([^{}"=\r\n]*)', re.IGNORECASE)
_MACRO = re.compile(r"\\\\|\\href\s*\{[^{}]*\}|\\(?P<name>[A-Za-z]+)(?P<space>\s*)")
_ARGUMENT = re.compile(r"\{[^}]|\|")
_FONT = re.compile(
    r"(text|math)?(em|it|bf|sc|rm|tt|sf|sl|up|md|normal)(shape|series|family|font)?|relax|protect"
)
_SIGNS = {"less": "<", "greater": ">", "underscore": "_", "bar": "|", "quotedbl": '"', "minus": "-"}
_TYPES = {
    "article": "JOUR",
    "book": "BOOK",
    "inbook": "CHAP",
    "incollection": "CHAP",
    "inproceedings": "CPAPER",
    "conference": "CPAPER",
    "proceedings": "CONF",
    "phdthesis": "THES",
    "mastersthesis": "THES",
    "thesis": "THES",
    "online": "ELEC",
    "techreport": "RPRT",
    "report": "RPRT",
    "unpublished": "UNPB",
    "patent": "PAT",
}
_LATEX_FIELDS = (
    *("title", "subtitle", "journal", "journaltitle", "booktitle", "abstract", "keywords"),
    *("publisher", "volume", "number", "issue", "year"),
)


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Copy the kept entries, and warn of keys that they share, or name and have lost."""
    keys: Counter[str] = Counter()
    parents: set[str] = set()

    def note_keys(piece: bytes) -> None:
        if key := _key_of(piece):
            keys[key] += 1
            for names in _PARENTS.findall(piece):
                parents.update(map(str.strip, names.decode(errors="replace").lower().split(",")))

    record_files.write_records(file, format, kept, note_keys)
    if shared := [key for key, count in keys.items() if count > 1]:
        warn(
            f"Several entries in the output have the same key: {listed(shared)}. BibTeX reads only "
            "the first of each, so give the others new keys."
        )
    read = (key for source in kept.sources for key in cast(Bibtex, source).keys)
    if lost := sorted(parents.difference(keys, [""]).intersection(read)):
        warn(
            f"The output lacks entries that others name in `crossref` or `xdata`: {listed(lost)}. "
            "Put them back, or name their kept copies instead."
        )


def _key_of(piece: bytes) -> str:
    """Return an entry's citation key in lower case, or "" for a filler."""
    entry = _ENTRY.match(piece)
    key = entry and entry["type"].lower() not in _NOT_RECORDS and _KEY.match(piece, entry.end())
    return key[1].decode(errors="replace").lower() if key else ""


class Bibtex(CitationFile):
    """A BibTeX file, with the `@string` definitions and the keys that have been read so far."""

    def __init__(self, opening: Opening) -> None:
        self._strings: dict[bytes, list[tuple[int, bytes | None]]] = {}  # None if too long
        self.keys: set[str] = set()
        super().__init__(opening)

    def blocks(self) -> Iterator[TextRecords]:
        for block in super().blocks():
            self.keys.update(map(_key_of, block.each()))
            yield block

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        position, following, brackets = 0, 0, _Brackets(data)
        while found := _COMMENT_OR_ENTRY.search(data, position):
            position = found.end()
            if not found["type"]:
                continue
            yield found.start()
            if following < position:
                next_entry = _ENTRY_ON_NEW_LINE.search(data, position)
                following = next_entry.start() + 1 if next_entry else len(data)
            if following == len(data) and not final:
                return
            end = brackets.closing(position - 1, following)
            if end is None:
                if len(data) < following + _MAX_OVERRUN and not final:
                    return
                end = brackets.closing(position - 1, following + _MAX_OVERRUN)
            if end is None:
                position = following
                continue
            after = _AFTER_ENTRY.match(data, end)
            position = after.end() if after else end
            if not final and not _CONTENT.search(data, position):
                return
            yield position

    def is_record(self, piece: bytes) -> bool:
        entry = _ENTRY.match(piece)
        return entry is not None and entry["type"].lower() not in _NOT_RECORDS

    def fault(self, record: bytes) -> str | None:
        entry = _ENTRY.match(record)
        is_closed = entry and _Brackets(record).closing(entry.end() - 1, len(record))
        return None if is_closed else "a brace in this entry is never closed"

    def add_filler(self, offset: int, filler: bytes) -> None:
        if (entry := _ENTRY.match(filler)) and entry["type"].lower() == b"string":
            for name, value in self._assignments(offset, filler, entry.end()):
                self._strings.setdefault(name, []).append((offset, value))
        super().add_filler(offset, filler)

    def fields(self, offset: int, record: bytes) -> Fields:
        entry = _ENTRY.match(record)
        assert entry
        key = _KEY.match(record, entry.end())
        values = [(b"entry", entry["type"].lower()), (b"citekey", key[1] if key else b"")]
        for name, value in self._assignments(offset, record, (key or entry).end()):
            if value is None:
                raise DataError(
                    f"the @string names in this entry stand for more than {MAX_EXPANDED:,} bytes "
                    "(write its values out)"
                )
            values.append((name, value))
        tags = Tags("bibtex", (_decoded(name, value) for name, value in values))
        return tags.citation(
            type=_TYPES.get(tags.get("entry")[0], "GEN"),
            title=": ".join(filter(None, [tags.take("title"), tags.take("subtitle")])) or None,
            authors=tags.take("author", "editor"),
            year=tags.take_year("year", "date"),
            journal=tags.take("journal", "journaltitle", "booktitle"),
            volume=tags.take("volume"),
            issue=tags.take("number", "issue"),
            pages=tags.take("pages"),
            doi=tags.take_doi("doi"),
            abstract=tags.take("abstract"),
            keywords=tags.take("keywords", "author_keywords"),
            pmid=tags.take("pmid"),
            url=tags.take("url"),
            publisher=tags.take("publisher"),
        )

    def _assignments(
        self, offset: int, entry: bytes, position: int
    ) -> Iterator[tuple[bytes, bytes | None]]:
        """Yield each `name = value` of an entry, with strings expanded. Other text is skipped.

        A value is None once the strings have come to more than `MAX_EXPANDED`.
        """
        brackets, expanded = _Brackets(entry), 0
        last = len(entry.rstrip(b", \t\r\n")) - 1  # the entry's own bracket
        while position < len(entry) and (field := _FIELD.match(entry, position)):
            parts, position = [], field.end()
            more = field if field[1] else None
            while more:
                start = more.end()
                if entry[start : start + 1] in (b"{", b'"'):
                    position = brackets.closing(start, last) or len(entry)
                    parts.append(entry[start + 1 : position - 1])
                elif bare := _BARE_VALUE.match(entry, start):
                    position, value = bare.end(), self._string(bare[0], offset)
                    expanded += MAX_EXPANDED + 1 if value is None else len(value) - len(bare[0])
                    parts.append(value or b"")
                more = _CONCATENATION.match(entry, position)
            if parts:
                yield field[1].lower(), b"".join(parts) if expanded <= MAX_EXPANDED else None

    def _string(self, name: bytes, offset: int) -> bytes | None:
        """Return what a name stands for at an offset. Reading may be far ahead of parsing."""
        definitions = self._strings.get(name.lower(), [])
        earlier = bisect_left(definitions, offset, key=lambda it: it[0])
        return definitions[earlier - 1][1] if earlier else name


open_source = Bibtex


class _Brackets:
    """The brackets and quotes of some bytes by their depth, so that no search scans them again."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._readings: dict[bytes, _BracketIndex] = {}

    def closing(self, start: int, stop: int) -> int | None:
        """Return the position after the bracket or quote that closes the one at `start`."""
        opener = self._data[start]
        for pattern in _BRACKETS if opener == _PARENTHESIS else _BRACES:
            if pattern not in self._readings:
                self._readings[pattern] = self._index(pattern)
            braces, depths, closers = self._readings[pattern]
            depth = depths[bisect_right(braces, start)]
            kind = _CLOSE if opener == _OPEN else opener
            if opener == _PARENTHESIS:
                kind = bisect_right(closers[_QUOTE, depth], start) % 2
            places = closers[kind, depth]
            if (at := bisect_right(places, start)) < len(places) and places[at] < stop:
                return places[at] + 1
        return None

    def _index(self, pattern: bytes) -> _BracketIndex:
        """Return the braces' positions, the depths between them, and the closers by kind and depth.

        The kind of a parenthesis is the parity of the quotes before it, since they can hide it.
        """
        braces, depths, depth = [], [0], 0
        closers: dict[tuple[int, int], list[int]] = defaultdict(list)
        for found in re.finditer(pattern, self._data):
            kind = self._data[at := found.start()]
            if kind == _CLOSING_PARENTHESIS:
                closers[len(closers[_QUOTE, depth]) % 2, depth].append(at)
            elif kind in (_CLOSE, _QUOTE):
                closers[kind, depth].append(at)
            if kind in (_OPEN, _CLOSE):
                braces.append(at)
                depths.append(depth := depth + (1 if kind == _OPEN else -1))
        return braces, depths, closers


def _decoded(raw_name: bytes, raw_value: bytes) -> tuple[str, str]:
    name = raw_name.decode(errors="replace")
    value = " ".join(raw_value.decode(errors="replace").split())
    if name in ("author", "editor"):
        value = LIST_SEPARATOR.join(map(_without_latex, _author_names(value)))
    elif name in _LATEX_FIELDS:
        value = _without_latex(value)
    elif name == "pages":
        value = re.sub(r" ?[-–]+ ?", "-", _without_latex(value))
    elif name in ("doi", "url"):
        value = re.sub("[{}]", "", _BACKSLASH_OF_SIGN.sub("", value))
    return name, value


def _author_names(authors: str) -> Iterator[str]:
    """Split a list of authors at each `and` that is outside braces."""
    start = depth = 0
    for found in re.finditer(r"[{}]| and ", authors, re.IGNORECASE):
        depth += (found[0] == "{") - (found[0] == "}")
        if depth == 0 and len(found[0]) > 1:
            yield authors[start : found.start()]
            start = found.end()
    yield authors[start:]


@lru_cache(maxsize=4096)  # names and journals recur
def _without_latex(value: str) -> str:
    """Convert LaTeX to plain text. pylatexenc is slow, so it sees only the values that need it."""
    rest = _BACKSLASH_OF_SIGN.sub("", value)
    if "\\" in rest or rest.count("$") > 1:
        from docsim.io.formats.latex import latex_to_text

        # Exports leave these bare, and LaTeX would take the rest for a comment or a table.
        escaped = re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", value)
        escaped = _MACRO.sub(_known_macro, escaped)
        with suppress(Exception):  # it fails in many ways on macros that lack their arguments
            return " ".join(latex_to_text(escaped).split())
    return rest.replace("{", "").replace("}", "").replace("~", " ")


def _known_macro(macro: re.Match[str]) -> str:
    """Replace a macro that pylatexenc would drop: by its sign, its argument, or else its name."""
    from docsim.io.formats.latex import KNOWN_MACROS

    name = macro["name"]
    if not name:
        return "{}" if "href" in macro[0] else macro[0]
    # It knows these, but writes one placeholder for any argument.
    is_reference = re.fullmatch(r"cite[tp]?|(auto|eq|c|C)?ref", name)
    if KNOWN_MACROS.get_macro_spec(name) and not is_reference:
        return macro[0]
    bare = re.sub("^(text|up)", "", name)
    letter = html5.get(f"{bare};", "") if bare != name else ""
    sign = letter if letter.isalpha() else _SIGNS.get(bare)
    if not sign and (_FONT.fullmatch(name) or _ARGUMENT.match(macro.string, macro.end())):
        return "{}"
    return f"{{{sign or name}}}{macro['space']}"
