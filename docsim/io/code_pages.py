"""Guessing the legacy encoding of text that is not UTF-8.

charset-normalizer tells scripts apart well. Among Latin code pages, where a file may have only a
few accented letters, it often errs, so those are told by whose alphabet the letters fit.
"""

import re

_OTHER = ("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874")
_EAST_ASIAN = ("cp932", "euc_jp", "gb18030", "cp950", "cp949")
# French, German, Spanish, Portuguese, Italian, and the Nordic languages.
_WESTERN = ("àâçéèêëîïôùûüœ", "äöüßé", "áéíóúüñ¿¡ºª", "áàâãçéêíóôõúºª", "àèéìòù", "åäöæøé")
# Czech and Slovak, Polish, Hungarian, Croatian, and Romanian.
_CENTRAL = ("áčďéěíňóřšťúůýžäôľ", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ")
_LATIN_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "cp1254": ("çğıİöşüâ",),
    "iso8859-2": _CENTRAL,
    "mac-roman": _WESTERN,
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "cp850": _WESTERN,
}
_SIGNS = "‘’“”„«»–—…•€£¥¢§©®™°±²³µ·×½¼¾\xa0"
# A sign or a capital in the middle of a word.
_OUT_OF_PLACE = re.compile(
    r"(?<=[a-z])(?:[^\w\0-\x7f’–—…·\xa0](?=[a-z])|[À-ÖØ-ÞŠŽŒČŚŤŹŁĄŞŻĽ]|[²³](?=[a-z]))"
)
_WESTERN_BONUS = 0.2
_LEAST_FIT = 0.55
_EVIDENCE = 1 << 15


def guess_code_page(data: bytes) -> str | None:
    """The likeliest code page, or `None` if the bytes look like damage rather than text."""
    stretches, size = [], 0
    for match in re.finditer(rb"[\x80-\xff][^\r\n]{0,2000}", data):
        stretches.append(data[max(0, match.start() - 1) : match.end()])
        size += len(stretches[-1])
        if size > _EVIDENCE:
            break
    evidence = b"\n".join(stretches)
    high = len(re.findall(rb"[\x80-\xff]", evidence))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", evidence)))
    if 3 * in_runs < high:
        fits = {name: _fit(evidence, name) for name in _LATIN_ALPHABETS}
        best = max(fits, key=lambda name: fits[name] + _WESTERN_BONUS * (name == "cp1252"))
        if fits[best] >= _LEAST_FIT:
            return best
    return _other_script(evidence) if high >= 6 else None


def _fit(evidence: bytes, name: str) -> float:
    """The share of the non-ASCII characters that one language would write."""
    try:
        text = evidence.decode(name)
    except UnicodeDecodeError:
        return -1
    found = re.findall(r"[^\0-\x7f]", text)
    signs = sum(sign in _SIGNS for sign in found) - evidence.count(0xFF) * (name == "cp850")
    letters = max(
        sum(letter in alphabet or letter.lower() in alphabet for letter in found)
        for alphabet in _LATIN_ALPHABETS[name]
    )
    return (signs + letters - len(_OUT_OF_PLACE.findall(text))) / max(1, len(found))


def _other_script(evidence: bytes) -> str | None:
    from charset_normalizer import from_bytes

    candidates = [*_OTHER, *_EAST_ASIAN, "cp1252"]
    # Without its last line, the evidence cannot end in half a character.
    lines = [line for line in evidence.split(b"\n") if len(line) < 2000]
    whole = b"\n".join(lines[:-1] if len(lines) > 20 else lines)
    words = re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", evidence[:_EVIDENCE])
    # Given no bytes, charset-normalizer would answer UTF-8.
    best = from_bytes(whole or b" ".join(words[:-1] or words), cp_isolation=candidates).best()
    return best.encoding if best else None
