"""The passages of a message's body: its own words, what it quotes, and a list's footer.

These rules guess, so they only sort lines into passages, and never drop one.
"""

import re

from docsim.io.formats.extraction import visible_text

_QUOTED = re.compile(r"[ \t]{0,8}(?:[A-Z]{1,4}|[|:] ?)?>(?!From )|[|:](?: (?!.*\|\s*$)|$)")
_RARE_MARKS = tuple("#:|}+@%$]")  # which mark a quotation only after "NAME writes:"
_WROTE = re.compile(
    r"\b(?:wrote|writes|said|says|quoting|schrieb|écrit|escribió|escreveu|scritto|schreef|skrev"
    r"|kirjoitti|napisał|pisze|napsal|írta|yazdı|пишет|(?:на)?писала?|έγραψε|כתב|작성)\b|写道|寫道",
    re.IGNORECASE,
)
_TIME_OR_ADDRESS = re.compile(r"\d:\d\d|\b(?:19|20)\d\d(?!\d)|\w@\w")
_FORWARDED = "forwarded|weitergeleitete|transféré|réexpédié|reenviado|inoltrato|doorgestuurd|转发"
_ORIGINAL = "original|ursprüngliche|origine|oorspronkelijk|исходное|原始|元の|원본"
_BANNER = re.compile(
    rf"\s*-{{2,20}} ?(?:\w+ ){{0,2}}(?:d')?(?:{_FORWARDED}|{_ORIGINAL})[^-]{{0,60}}--+\s*$"
    r"|Begin forwarded message:",
    re.IGNORECASE,
)
_FORWARD_BANNER = re.compile(rf"(?im)^(?: *--|Begin|Anfang|Début).{{0,30}}(?:{_FORWARDED})")
_LABEL = re.compile(r"[ \t*]{0,8}([^\W\d][\w-]{0,15}(?: \w{1,9}){0,2})\*? ?[:\uff1a](?!//)")
_FROM = re.compile(
    "from|von|de|da|van|fra|från|od|от|发件人|寄件者|差出人|보낸 ?사람", re.IGNORECASE
)
_RULE = r"[ \t]*(?:--|[-_=*#~+]{3,}|-{3,} .* -{3,})[ \t]*"
_RULE_LINE = re.compile(rf"^{_RULE}$", re.MULTILINE)
_FOOTER_START = re.compile(rf"\n(?:{_RULE}|[ \t]*)(?=\n)")
_LIST_WORDS = re.compile(
    r"unsubscribe|mailing.?list|listinfo|you (?:are )?receiv\w+ this", re.IGNORECASE
)
_LINK = re.compile(r"\w@\w|\w at \w+\.\w|https?:|www\.")
_MAX_FOOTER = 1000
_MAX_SECTIONS = 6
_BLOCKQUOTE = re.compile(r"(<blockquote\b[^<>]*>)|</blockquote\s*>", re.IGNORECASE)
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"  # code points that Unicode keeps for a program's own use


def html_texts(page: str) -> tuple[str, str]:
    """Return the visible text of HTML, and the same with `>` before the lines of blockquotes."""
    page = _BLOCKQUOTE.sub(
        lambda it: f"{it[0]}{_OPEN}<br>" if it[1] else f"<br>{_CLOSE}{it[0]}", page
    )
    lines, marked, depth = [], [], 0
    for line in visible_text(page).split("\n"):
        if line in (_OPEN, _CLOSE):
            depth = max(0, depth + (1 if line == _OPEN else -1))
        else:
            lines.append(line)
            marked.append(f"> {line}" if depth else line)
    return "\n".join(lines), "\n".join(marked)


def split_quotes(body: str) -> tuple[str, str]:
    """Split a body into its own words, and what it quotes or forwards with the attributions."""
    lines = body.split("\n")
    own: list[str] = []
    quoted: list[str] = []
    run = 0  # the number of own lines since the last quoted one
    mark = ""
    for at, line in enumerate(lines):
        if line.startswith(_RARE_MARKS) and _WROTE.search(_ending(own[-2:], 12)):
            mark = line[0]
        is_quoted = _QUOTED.match(line) or (mark and line.startswith(mark))
        if not (is_quoted or _starts_message(lines, at)):
            own.append(line)
            run += 1
            continue
        if run:
            start = len(own) - _attribution_length(own[-run:])
            quoted += own[start:]
            own[start:], run = [""], 0
        if not is_quoted:
            quoted += lines[at:]
            break
        quoted.append(line)
    return "\n".join(own).strip(), "\n".join(quoted).strip()


def is_forward(quoted: str) -> bool:
    """Return whether quoted text opens with a banner such as `--- Forwarded message ---`."""
    return bool(_FORWARD_BANNER.search(quoted, 0, 200))


def split_footer(text: str) -> tuple[str, str]:
    """Split a text before the footers of mailing lists at its end, if it has any."""
    end = len(text)
    while True:
        starts = list(_FOOTER_START.finditer(text, max(0, end - _MAX_FOOTER), end))
        rules = [it for it in starts if it[0].strip()]
        choices = (it.start() for it in (*rules[-1:], *starts[-1:]))
        start = next((at for at in choices if at and is_footer(text[at:end])), None)
        if start is None:
            return text[:end], text[end:].strip()
        end = start
        while end and text[end - 1].isspace():
            end -= 1


def is_footer(text: str) -> bool:
    """Return whether a text is short, speaks of a mailing list, and has an address or a link."""
    return len(text) <= _MAX_FOOTER and bool(_LIST_WORDS.search(text) and _LINK.search(text))


def sections(text: str) -> list[str]:
    """Split a text at its first few rules, such as the `-- ` before a signature."""
    return [section.strip() for section in _RULE_LINE.split(text, _MAX_SECTIONS - 1)]


def _starts_message(lines: list[str], at: int) -> bool:
    """Return whether a line begins another message, which runs to the end without `>` marks."""
    line = lines[at]
    if _BANNER.match(line):
        return not _is_marked(lines[at + 1 : at + 4])
    if line.endswith((":", "\uff1a")) and _WROTE.search(line) and re.search(r"\d:\d\d", line):
        return not _is_marked(lines[at + 1 : at + 4])
    if not (label := _LABEL.match(line)):
        return False
    # Outlook writes a block of headers, in the user's language.
    headers = list(filter(_LABEL.match, lines[at + 1 : at + 7]))
    is_sender = _FROM.fullmatch(label[1]) or re.search(r"[<\[]\S+@", line[:200])
    return bool(is_sender and len(headers) > 1 and any(map(_TIME_OR_ADDRESS.search, headers)))


def _ending(lines: list[str], length: int) -> str:
    return "".join(line[-length:] for line in lines)[-length:]


def _is_marked(lines: list[str]) -> bool:
    return any(map(_QUOTED.match, lines))


def _attribution_length(lines: list[str]) -> int:
    """Count the last lines that only introduce a quotation, with the blank lines after them."""
    end = len(lines)
    while end and not lines[end - 1].strip():
        end -= 1
    last = lines[end - 1].strip() if end else ""
    if _RULE_LINE.match(last) or _BANNER.match(last):
        return len(lines) - end + 1
    if not (
        last.endswith((":", "\uff1a")) and (_WROTE.search(last) or _TIME_OR_ADDRESS.search(last))
    ):
        return 0
    # A long attribution is wrapped, and its first line has the date or the address.
    before = lines[end - 2].strip() if end > 1 else ""
    is_wrapped = len(before) + len(last) > 60 and _TIME_OR_ADDRESS.search(before)
    is_paragraph = end < 3 or not lines[end - 3].strip()
    is_whole = before.endswith((".", "?", "!")) or re.search(r"\d:\d\d", last)
    return len(lines) - end + 1 + bool(is_wrapped and is_paragraph and not is_whole)
