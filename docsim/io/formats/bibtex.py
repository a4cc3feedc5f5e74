"""BibTeX and BibLaTeX. `@string`, `@preamble`, `@comment` and free text are fillers.

No library splits the entries, since we need their exact bytes, a block at a time.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from html.entities import html5
from typing import IO, Any, cast

from docsim.core.monitor import warn
from docsim.io.columns.fields import listed
from docsim.io.formats import record_files
from docsim.io.formats.citations import LIST_SEPARATOR, Fields, Tags
from docsim.io.formats.record_files import LINE_START, CitationFile
from docsim.io.formats.source import Opening
from docsim.io.formats.streams import TextRecords
from docsim.io.shards import Kept

_MAX_OVERRUN = 1 << 16
"""How far an entry's closing brace is sought past a line that looks like the next entry."""

_OPENING = rb"@[ \t]*(?P<type>[A-Za-z]+)\s*(?P<bracket>[{(])"
_COMMENT_OR_ENTRY = re.compile(rb"%[^\r\n]*|(?:" + LINE_START + rb"[ \t]*|(?<!\w))" + _OPENING)
_ENTRY = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*" + _OPENING)
_ENTRY_ON_NEW_LINE = re.compile(rb"[\r\n][ \t]*" + _OPENING)
_AFTER_ENTRY = re.compile(rb",?(?:\s*[\r\n])?")
_CONTENT = re.compile(rb"\S")
# Some programs write a lone `\{`, and others end a path in `\}`, so both readings are tried.
_BRACKETS = (re.compile(rb'\\.|[{}")]', re.DOTALL), re.compile(rb'[{}")]'))
_NOT_RECORDS = (b"string", b"preamble", b"comment")
_KEY = re.compile(rb"\s*([^,={}]*?)\s*(?:,|[})]\s*$)")
_FIELD = re.compile(rb'(?:[\s,]|%[^\r\n]*)*+([^\s=,{}"]+(?: [^\s=,{}"]+)*)\s*=\s*')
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
        self._strings: dict[bytes, list[tuple[int, bytes]]] = {}
        self.keys: set[str] = set()
        super().__init__(opening)

    def blocks(self) -> Iterator[TextRecords]:
        for block in super().blocks():
            self.keys.update(map(_key_of, block.each()))
            yield block

    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        position = following = 0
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
            end = _find_closing(data, position - 1, following)
            if end is None:
                if len(data) < following + _MAX_OVERRUN and not final:
                    return
                end = _find_closing(data, position - 1, following + _MAX_OVERRUN)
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
        is_closed = entry and _find_closing(record, entry.end() - 1, len(record))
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
        found = self._assignments(offset, record, (key or entry).end())
        values = [(b"entry", entry["type"].lower()), (b"citekey", key[1] if key else b""), *found]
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

    def _assignments(self, offset: int, entry: bytes, start: int) -> Iterator[tuple[bytes, bytes]]:
        """Yield each `name = value` of an entry, with strings expanded. Other text is skipped."""
        position = start
        while position < len(entry):
            if not (field := _FIELD.match(entry, position)):
                position = entry.find(b",", position) + 1 or len(entry)
                continue
            value, position = self._value(offset, entry, field.end())
            while more := _CONCATENATION.match(entry, position):
                part, position = self._value(offset, entry, more.end())
                value += part
            yield field[1].lower(), value

    def _value(self, offset: int, entry: bytes, start: int) -> tuple[bytes, int]:
        """Return the braced, quoted or bare value at `start`, and the position after it."""
        if entry[start : start + 1] in (b"{", b'"'):
            # The last bracket is the entry's own.
            last = len(entry.rstrip(b", \t\r\n")) - 1
            end = _find_closing(entry, start, last) or len(entry)
            return entry[start + 1 : end - 1], end
        bare = _BARE_VALUE.match(entry, start)
        assert bare
        # Reading may be far ahead of parsing, so later definitions must not count.
        earlier = [value for at, value in self._strings.get(bare[0].lower(), []) if at < offset]
        return earlier[-1] if earlier else bare[0], bare.end()


open_source = Bibtex


def _find_closing(data: bytes, start: int, stop: int) -> int | None:
    """Return the position after the brace, parenthesis or quote that closes the one at `start`."""
    wanted = {b"{": b"}", b"(": b")", b'"': b'"'}[data[start : start + 1]]
    for brackets in _BRACKETS:
        depth, is_quoted = 0, False
        for found in brackets.finditer(data, start + 1, stop):
            bracket = found[0]
            if bracket == wanted and depth == 0 and not is_quoted:
                return found.end()
            if bracket == b'"' and wanted == b")" and depth == 0:
                is_quoted = not is_quoted
            depth += (bracket == b"{") - (bracket == b"}")
    return None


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
        # Exports leave these bare, and LaTeX would take the rest for a comment or a table.
        escaped = re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", value)
        escaped = _MACRO.sub(_known_macro, escaped)
        with suppress(Exception):  # it fails in many ways on macros that lack their arguments
            return " ".join(_latex_converter().latex_to_text(escaped).split())
    return rest.replace("{", "").replace("}", "").replace("~", " ")


@cache
def _latex_converter() -> Any:
    from pylatexenc.latex2text import LatexNodes2Text

    return LatexNodes2Text()


def _known_macro(macro: re.Match[str]) -> str:
    """Replace a macro that pylatexenc would drop: by its sign, its argument, or else its name."""
    name = macro["name"]
    if not name:
        return "{}" if "href" in macro[0] else macro[0]
    # It knows these, but writes one placeholder for any argument.
    is_reference = re.fullmatch(r"cite[tp]?|(auto|eq|c|C)?ref", name)
    if _latex_converter().latex_context.get_macro_spec(name) and not is_reference:
        return macro[0]
    bare = re.sub("^(text|up)", "", name)
    letter = html5.get(f"{bare};", "") if bare != name else ""
    sign = letter if letter.isalpha() else _SIGNS.get(bare)
    if not sign and (_FONT.fullmatch(name) or _ARGUMENT.match(macro.string, macro.end())):
        return "{}"
    return f"{{{sign or name}}}{macro['space']}"
