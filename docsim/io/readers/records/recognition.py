"""Recognising the record formats by their content, and opening them."""

import re
from collections.abc import Sequence

from docsim.core.monitor import muted, warn
from docsim.errors import DataError
from docsim.io.encodings import Encoding
from docsim.io.options import Settings
from docsim.io.readers.source import Source
from docsim.io.storage.files import File
from docsim.io.storage.formats import FORMAT_TITLES, MBOX_FROM_LINE, RECORD_FORMATS

_MAX_BANNER_LINES = 20
_MAX_SEARCHED_BYTES = 1 << 16
_BREAK = rb"[ \t]*[\r\n]+"
_WOS_TABLE = rb"PT(?:\t[A-Z][A-Z0-9]){2,}(?<=\tTI)[\t\r\n]"
_FIRST_RECORDS = {
    "ris": rb"TY {1,2}- [^\r\n]{0,40}[\r\n]+[A-Z][A-Z0-9] {1,2}-",
    "medline": rb"(?:PMID- +\d+|PMC - PMC\d+|OWN - \w+)%s[A-Z][A-Z ]{3}- " % _BREAK,
    "wos": rb"FN [^\r\n]*[\r\n]+VR \d|PT [A-Z]%s[A-Z][A-Z0-9] |%s" % (_BREAK, _WOS_TABLE),
    "bibtex": rb"[ \t]*@(?:(?i:string|preamble|comment)\s*[{(]"
    rb"|[A-Za-z]+\s*[{(][^,=\r\n]*,\s*[\w-]+\s*=)",
    "mbox": MBOX_FROM_LINE
    + rb"[\r\n]+(?:[A-Za-z][\w-]*:[^\r\n]*[\r\n]+(?:[ \t][^\r\n]*[\r\n]+)*){2}",
}


def record_format(
    head: bytes, named: str | None, settings: Settings, sought: Sequence[str]
) -> str | None:
    """The record format of a text file: by its content, or else by `format` or its extension."""
    if settings.format == "txt" or re.match(rb'\s*(\[\s*)?\{\s*"', head):
        return None
    is_table = named not in (None, "txt", *RECORD_FORMATS)
    found = _format_of_content(head, banner=not is_table)
    is_delimited = is_table or settings.format in ("csv", "tsv") or settings.delimiter
    if found == "fasttext" and is_delimited:
        return None
    if is_wos_table(head) and (is_delimited or _names_tags(head, sought)):
        return None
    stated = settings.format or named
    return found or (stated if stated in RECORD_FORMATS and not is_table else None)


def record_format_of_start(start: bytes) -> str | None:
    """The record format that the first stored bytes of a file show, in any encoding."""
    with muted():
        chunks = list(Encoding("", None, quiet=True).to_utf8([(start, 0)]))
    return _format_of_content(b"".join(chunk for chunk, _ in chunks))


def _format_of_content(head: bytes, *, banner: bool = True) -> str | None:
    """The format whose first record is at the start, or below a few lines if `banner` is set."""
    head = head[:_MAX_SEARCHED_BYTES]
    above = quotes = 0
    for line in re.finditer(rb"[^\r\n]+", head):
        if line[0].isspace() or line[0].startswith(b"%"):
            continue
        # An open quote means that this is a cell of a table, or a string in a program.
        for format, first_record in _FIRST_RECORDS.items() if quotes % 2 == 0 else ():
            if re.compile(first_record).match(head, line.start()):
                return format
        above, quotes = above + 1, quotes + line[0].count(b'"')
        if not banner or above > _MAX_BANNER_LINES:
            break
    if b"__label__" not in head:
        return None
    lines = head.split(b"\n", 100)[:100]
    labelled = [re.search(rb"^\s*__label__\S|\s__label__[^\s\",]+\s*$", it) for it in lines if it]
    return "fasttext" if labelled[0] and 2 * sum(map(bool, labelled)) > len(labelled) else None


def is_wos_table(head: bytes) -> bool:
    return bool(re.match(_WOS_TABLE, head))


def _names_tags(head: bytes, sought: Sequence[str]) -> bool:
    """Whether the user names columns of Web of Science's table by their tags, as any table's."""
    tags = head.splitlines()[0].decode(errors="replace").lower().split("\t")
    return any(name.lower() in tags for name in sought if name != "id")


def open_records(
    file: File, format: str, settings: Settings, encoding: Encoding, head: bytes
) -> Source:
    from docsim.io.readers.records import bibtex, labelled, mbox, tagged

    if format == "fasttext":
        if not settings.format:
            warn(f"{file.name}: reading fastText labels, which are not part of the text.")
        return labelled.FastText(file, format, settings, encoding)
    readers = {
        "ris": tagged.Ris,
        "medline": tagged.Medline,
        "wos": tagged.WebOfScienceTable if is_wos_table(head) else tagged.WebOfScience,
        "bibtex": bibtex.Bibtex,
        "mbox": mbox.Mbox,
    }
    source = readers[format](file, format, settings, encoding, head)
    title = FORMAT_TITLES[format]
    is_empty = not re.search(rb"(?m)^[ \t]*[^%\s]", head)
    if not (source.starts_with_records or is_empty or file.live or _format_of_content(head)):
        raise DataError(
            f"{file.name} holds no {title} record. If it is something else, give it that "
            "extension, or name its format with `--format`."
        )
    return source


def open_labelled(file: File, settings: Settings, encoding: Encoding, head: bytes) -> Source | None:
    """The file as lines of a text, a tab and a label, if that is what it holds."""
    from docsim.io.readers.records.labelled import TabLabelled, label_position

    lines = [line.decode(errors="replace") for line in head.splitlines()[:1000] if line.strip()]
    position = label_position(lines)
    if position is None:
        return None
    warn(
        f"{file.name}: taking what is {'after' if position else 'before'} the tab on each line as "
        "its label. If wrong, set `--format txt`."
    )
    source = TabLabelled(file, "txt", settings, encoding)
    source.label_is_first = position == 0
    return source
