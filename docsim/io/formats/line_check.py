"""Recognising text whose lines are not documents, which removing repeated lines would destroy."""

import re
from collections.abc import Callable, Sequence

from docsim.core.lazy import lazy_pattern
from docsim.errors import DataError

_MAX_LINES = 200
_MAX_BYTES = 1 << 16
_MIN_SHARE = 0.6

WHOLE_FILES = "To compare whole files, name them with `--format files`."
"""The remedy for a file that is one document."""
NAME_A_FORMAT = (
    "Set `--format files` if it is one document, `--format csv` if it is a table, or "
    "`--format txt` only if each line is a document of its own."
)
"""The remedy for a file whose format cannot be told."""
_AS_ROWS = f"Convert it to CSV or JSON Lines, with one record a row. {WHOLE_FILES}"
_AS_RIS = "Export the citations as RIS or BibTeX, which are read record by record."
_FROM_PYTHON = (
    'Convert it: python -c "import ast, json, sys; [print(json.dumps(ast.literal_eval(line))) '
    'for line in sys.stdin if line.strip()]" < OLD > NEW.jsonl'
)
_TIME = r"\d+:\d\d[:.,\d]*"
_PROLOG = r"\s*+(?:(?:<\?xml[^>]*>|<!--(?s:.*?)-->|<!DOCTYPE [^>]*>)\s*+)*+"
_PAGE = lazy_pattern(rf"{_PROLOG}(?:<(html|head|table)[\s>])?", re.IGNORECASE)
# Matched at the start of the text. They are strict, since each one refuses a file.
_STRUCTURES = (
    (rf"{_PROLOG}<xml>\s*<records>", "EndNote XML", _AS_RIS),
    (rf"{_PROLOG}<(PubmedArticleSet|modsCollection|b:Sources)\b", "citations in XML", _AS_RIS),
    (r"<\?xml\s|<!DOCTYPE (?!(?i:html))|<[\w:.-]+(\s[^<>]*)?>\n\s*<\w", "XML", _AS_ROWS),
    (r"(?i:<!DOCTYPE html[^>]*>|<html[^>]*>)(?![^\n]*</html>)", "an HTML page", WHOLE_FILES),
    (rf"WEBVTT\s|\d+\n{_TIME} --> {_TIME}|\[Script Info\]\n", "subtitles", WHOLE_FILES),
    (r">[^\n]*\n[A-Za-z*-]{10,}\n([A-Za-z*-]*\n)*(>|\Z)", "FASTA sequences", _AS_ROWS),
    (r"@[^\n]*\n[A-Za-z.]+\n\+[^\n]*\n", "FASTQ sequences", _AS_ROWS),
    (r"-DOCSTART-|(#[^\n]*\n)*1(-2)?(\t[^\t\n]+){9}\n[12]\t", "CoNLL, one token a line", _AS_ROWS),
    (r"%0 [^\n]+\n%\S ", "an EndNote tagged export", _AS_RIS),
    (r"RT [A-Z][^\n]+\n([A-Z][A-Z0-9] [^\n]*\n){2}", "a RefWorks tagged export", _AS_RIS),
    (r"([^\n]*\n){0,30}?<\d+\. ?>\n([A-Z]{2} +- |[A-Z][\w ]+\n  )", "an Ovid export", _AS_RIS),
    (r"Scopus\nEXPORT DATE", "a Scopus plain text export", _AS_RIS),
    (r"(Reference Type|Record #\d+ of \d+\nID): ", "a tagged export of citations", _AS_RIS),
    (r"BEGIN:V(CARD|CALENDAR)\n", "vCard or iCalendar data", _AS_ROWS),
    (
        r"(?=([^\n]+\n)*?From: )(?=([^\n]+\n)*?Subject: )([\w-]+: [^\n]*\n([ \t][^\n]+\n)*)+\n",
        "an email message",
        "It is read from a file whose name ends in .eml: save a copy under such a name.",
    ),
)
_CODE = lazy_pattern(
    r"\s*(def \w+\(|class \w+.*[:{]$|import [\w.]+( as \w+)?;?$|from [\w.]+ import |#include|#!/"
    r"|return\b|(if|for|while|elif) .*[:{]$|(else|try):$|[\w.\[\]]+ [-+:]?= \S|[\w.]+\(.*\)$"
    r"|[})\]]+[;,]?$|//|/\*)|.*(\{|\);)$"
)
_TAGGED_TOKEN = lazy_pattern(r"\S+([ \t]\S+){0,3}[ \t](O|[BIES]-[\w-]+|[A-Z]{2,5}\$?|[.,:])")
_FIELD = lazy_pattern(r"([A-Za-z][\w /-]{0,24}?) ?(?::| -) ")


def refuse_web_page(name: str, head: bytes) -> None:
    """Raise if a file that should hold records is an HTML page, and not rows with HTML in them."""
    text = head[:_MAX_BYTES].decode(errors="replace").lower()
    start = _PAGE.match(text)
    if not start or not (start[1] or "<!doctype html" in start[0]):
        return
    # In a table without a header, a page on one line is followed by another cell or row.
    end = "</table>" if start[1] == "table" else "</html>"
    if not re.match(rf"\s*+[^\n]*{end}(?!\s*(\Z|<!--|<script))", text):
        raise DataError(
            f"{name} holds an HTML page, so its lines are not documents. If it was saved in place "
            "of a data file, download the raw file, or export its table from a spreadsheet. "
            + WHOLE_FILES
        )


def refuse_structured_text(name: str, head: bytes) -> None:
    """Raise if a text is certainly of a kind, such as XML, whose lines are not documents."""
    lines = head[:_MAX_BYTES].lstrip().splitlines()[:5]
    if lines and all(re.match(rb"\[?\{u?'[^']*': |\s*$", line) for line in lines):
        raise DataError(f"{name} holds Python dictionaries, which are not JSON. {_FROM_PYTHON}")
    start = "\n".join(_lines(head)).lstrip() + "\n"
    for pattern, kind, remedy in _STRUCTURES:
        if re.match(pattern, start):
            raise DataError(f"{name} holds {kind}, so its lines are not documents. {remedy}")


def kind_of_lines(head: bytes) -> str | None:
    """Describe a text whose lines do not seem to be documents, or return None if they do."""
    lines = _lines(head)
    filled = [line for line in lines if line]
    if len(filled) < 3:
        return None
    paragraphs = [part.split("\n") for part in re.split(r"\n{2,}", "\n".join(lines).strip("\n"))]
    is_grouped = len(paragraphs) > 1 and _share(lambda it: len(it) > 1, paragraphs) >= _MIN_SHARE
    if _share(_CODE.match, filled) >= 0.4:
        return "source code"
    if is_grouped and _share(_TAGGED_TOKEN.fullmatch, filled) >= 0.9:
        return "CoNLL, one token a line"
    fields = [field[1] for line in filled if (field := _FIELD.match(line))]
    if is_grouped and len(fields) >= max(_MIN_SHARE * len(filled), 2 * len(set(fields))):
        return "records of several lines"
    if _is_wrapped(paragraphs):
        return "prose that is wrapped over lines"
    return "paragraphs of several lines" if is_grouped and len(paragraphs) > 2 else None


def _lines(head: bytes) -> list[str]:
    lines = head[:_MAX_BYTES].replace(b"\r\r\n", b"\n").splitlines()[:_MAX_LINES]
    return [line[:500].decode(errors="replace").rstrip() for line in lines]


def _share(test: Callable[..., object], items: Sequence[object]) -> float:
    return sum(bool(test(item)) for item in items) / len(items)


def _is_wrapped(paragraphs: Sequence[Sequence[str]]) -> bool:
    """Return whether a text has sentences, and many lines stop mid-sentence at one margin."""
    inner = [line for paragraph in paragraphs for line in paragraph[:-1]]
    margin = max(map(len, inner), default=0)
    if len(inner) < 3 or not 40 <= margin <= 132:
        return False
    has_sentences = _share(re.compile(r"\w[.!?,] ").search, inner) >= 0.25
    is_cut = _share(lambda line: len(line) > 0.8 * margin and line[-1] not in ".!?", inner)
    is_continued = _share(lambda line: line.lstrip()[:1].islower(), inner) >= 0.3
    return has_sentences and is_continued and is_cut >= 0.4
