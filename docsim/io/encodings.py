"""Text encodings: detecting a file's encoding, decoding it to UTF-8, and encoding it back.

`Encoding` does all three, with a fast check of UTF-8, a guess of legacy code pages, and a record of
the lines that Python would encode with other bytes than they came with.
"""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.intrinsics import BLOCK_BYTES, at_least_mask
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import warn

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# ISO-2022 text is all ASCII bytes. Its escapes name the character sets; the rarer ones come first.
_ESCAPES = {
    "iso2022_kr": rb"\x1b\$\)C",
    "iso2022_jp_2004": rb"\x1b\$\([PQ]",
    "iso2022_jp_3": rb"\x1b\$\(O",
    "iso2022_jp_2": rb"\x1b(\$\(?A|\$\(C|\.[AF]\x1bN)",
    "iso2022_jp_ext": rb"\x1b(\$[@B]|\$\(D|\(I)",
}

# Bytes that mean nothing in their encoding become a lone surrogate, which then makes their
# record, and no other, invalid UTF-8.
codecs.register_error("docsim.mark", lambda error: ("\udfff", error.end))


class Encoding:
    """The encoding of one file. `name` stays `None` for as long as the file is plain ASCII."""

    def __init__(self, file_name: str, name: str | None, *, quiet: bool = False) -> None:
        self.name = "utf-8" if name == "utf-8-sig" else name
        self.mark = b""
        self.is_guess = False
        self._file_name = file_name
        self._quiet = quiet
        self._spellings: _Spellings | None = None

    def to_utf8(
        self, chunks: Iterable[tuple[bytes, int]], *, from_start: bool = True, whole: bool = False
    ) -> Iterator[tuple[bytes, int]]:
        """Decode chunks to UTF-8 without a byte-order mark. Stored sizes are passed on.

        `whole` says that no chunk ends within a character.
        """
        decoder, line = None, b""
        for chunk, size in chunks:
            if from_start:
                chunk, from_start = self._strip_mark(chunk), False
            if self.name is None and not chunk.isascii():
                self._guess(chunk, whole)
            elif self.name is None and b"\x1b" in chunk:
                self._guess_from_escapes(chunk)
            if not whole and self.name and self.name.startswith(_AMBIGUOUS_ENCODINGS):
                self._spellings = self._spellings or _Spellings(self.name)
                line = self._spellings.note(line + chunk)
            if self.name not in (None, "utf-8"):
                decoder = decoder or codecs.getincrementaldecoder(str(self.name))("docsim.mark")
                chunk = decoder.decode(chunk).encode("utf-8", "surrogatepass")
            yield chunk, size
        if self._spellings:
            self._spellings.note(line + b"\n")
        if decoder and (rest := decoder.decode(b"", final=True)):
            yield rest.encode("utf-8", "surrogatepass"), 0

    def encoder(self) -> Callable[[bytes | memoryview], bytes | memoryview]:
        """Return a function that converts the UTF-8 of one output back into this encoding."""
        respell = None

        def encode(data: bytes | memoryview) -> bytes | memoryview:
            nonlocal respell
            if self.name in (None, "utf-8"):
                return data
            if self._spellings:
                respell = respell or self._spellings.encoder()
                return respell(bytes(data))
            return str(data, "utf-8").encode(str(self.name))

        return encode

    @property
    def fault(self) -> str:
        """The cause to report for a record that does not decode."""
        return f"not valid {self.name or 'utf-8'} (name the file's encoding with `--encoding`)"

    def _strip_mark(self, head: bytes) -> bytes:
        """Remove a byte-order mark and adopt its encoding, or detect unmarked UTF-16 or UTF-32."""
        for mark, name in _BYTE_ORDER_MARKS.items():
            if head.startswith(mark):
                if self.name and not name.startswith(self.name) and not self.mark:
                    warn(f"{self._file_name} is marked as {name}, so it is read as that.")
                self.name, self.mark = name, mark
                return re.sub(rb"\A(?:%s)++" % mark, b"", head, count=1)
        if self.name in ("utf-16", "utf-32"):
            self.name = wide_encoding(head) or f"{self.name}-le"
        elif self.name is None and (wide := wide_encoding(head)):
            self._adopt_guess(wide)
        return head

    def _guess(self, chunk: bytes, whole: bool) -> None:
        if is_utf8(np.frombuffer(chunk, np.uint8)):
            self.name = "utf-8"
            return
        text, used = codecs.utf_8_decode(chunk, "ignore", whole)
        invalid = used - len(text.encode())
        high = np.count_nonzero(np.frombuffer(chunk, np.uint8) >= 0x80)
        # Legacy text is seldom valid UTF-8 by chance, so mostly valid bytes are damaged UTF-8.
        if 2 * invalid >= high and (name := guess_code_page(chunk)):
            self._adopt_guess(name)
        else:
            self.name = "utf-8"

    def _guess_from_escapes(self, chunk: bytes) -> None:
        if name := next((name for name, it in _ESCAPES.items() if re.search(it, chunk)), None):
            self._adopt_guess(name)
        elif re.search(rb"\x1b\$\)[AG]", chunk):
            self.name = "utf-8"
            warn(
                f"{self._file_name} is in ISO-2022-CN, which is read as escapes. Save it as UTF-8."
            )

    def _adopt_guess(self, name: str) -> None:
        self.name, self.is_guess = name, True
        if not self._quiet:
            warn(
                f"{self._file_name} is not UTF-8; reading it as {name}. If wrong, set `--encoding`."
            )


# The labels of the WHATWG Encoding Standard that Python does not know, or takes for a narrower
# codec than browsers do. Hyphens and underscores are left out.
_WEB_LABELS = {
    "utf-8": "unicode11utf8 unicode20utf8",
    "utf-16": "unicode unicodefeff csunicode ucs2 iso10646ucs2",
    "utf-16-be": "unicodefffe",
    "cp1252": "ascii iso88591 userdefined",
    "cp1254": "iso88599",
    "cp874": "tis620 iso885911",
    "iso8859-6": "csiso88596e csiso88596i",
    "iso8859-7": "suneugreek",
    "iso8859-8": "csiso88598e csiso88598i visual logical",
    "iso8859-15": "csisolatin9",
    "koi8-r": "koi koi8",
    "koi8-u": "koi8ru",
    "mac-roman": "mac csmacintosh",
    "mac-cyrillic": "macukrainian",
    "gb18030": "gbk gb2312 gb231280 csgb2312",
    "big5hkscs": "big5 cnbig5",
    "euc_jis_2004": "eucjp cseucpkdfmtjapanese",
    "iso2022_jp_ext": "iso2022jp",
    "cp932": "shiftjis windows31j",
    "cp949": "euckr cseuckr csksc56011987 ksc5601 ksc56011989 isoir149",
}
_WEB_CODECS = {label: name for name, labels in _WEB_LABELS.items() for label in labels.split()}


def web_codec(label: str) -> str | None:
    """Return the Python codec that reads a declared charset as a browser does, or None if unknown.

    That is often a superset, such as cp1252 for latin1. A character set that only Python knows,
    such as UTF-7, stands for itself.
    """

    def wider(name: str) -> str | None:
        return _WEB_CODECS.get(re.sub("[-_]", "", name))

    label = re.sub("^(x-)+", "", label.strip().lower())
    label = re.sub(r"^(?:windows|dos)-(?=\d+$)", "cp", label)
    label = re.sub(r"^iso-?8859-?(\d+)(?:-[ei])?$", r"iso8859-\1", label)
    try:
        name = codecs.lookup(wider(label) or label).name
        "a".encode(name)  # fails for codecs such as base64
    except (LookupError, ValueError):
        return None
    return None if re.search("escape|idna|punycode", name) else wider(name) or name


def wide_encoding(head: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 without a mark, from where ASCII characters put their zero bytes."""
    head = head[:4096]
    zeros = [head[offset::4].count(0) for offset in range(4)]
    quarter = len(head) // 4
    if quarter and zeros[3] >= quarter > 2 * zeros[0] and 2 * zeros[2] > quarter:
        return "utf-32-le"
    if quarter and zeros[0] >= quarter > 2 * zeros[3] and 2 * zeros[1] > quarter:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > max(4 * min(even, odd), len(head) // 50, 2):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


# Blocks overlap by the longest character, so that each one starting in a step is seen whole.
_STEP = BLOCK_BYTES - 4
_CONTINUATIONS = np.uint64(((1 << _STEP) - 1) << 3)
_LEADS = np.uint64((1 << _STEP + 3) - 1)
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


def is_utf8(data: Array) -> bool:
    """Whether a uint8 array is valid UTF-8, with no character cut off.

    Arrow's own check takes a tenth of a whole run on text that is not ASCII.
    """
    if len(data) < 1 << 16:  # not worth compiling for
        try:
            data.tobytes().decode()
        except UnicodeDecodeError:
            return False
        return True
    # The kernel cannot check the first and last bytes, so it gets those again, padded with zeros.
    zeros = np.zeros(BLOCK_BYTES, np.uint8)
    start = np.concatenate([zeros[:3], data[: BLOCK_BYTES - 3]])
    end = np.concatenate([data[-2 * BLOCK_BYTES :], zeros, zeros])
    return all(_is_valid_inside(read_only(part)) for part in (start, data, end))


@kernel
def _is_valid_inside(data: Array) -> bool:
    """Check the UTF-8 from the fourth byte on, as far as whole SIMD blocks reach."""
    faults = np.uint64(0)
    for at in range(0, len(data) - BLOCK_BYTES + 1, _STEP):
        beyond_ascii, leads = at_least_mask(data, at, 0x80), at_least_mask(data, at, 0xC0)
        if beyond_ascii:
            of_three, of_four = at_least_mask(data, at, 0xE0), at_least_mask(data, at, 0xF0)
            expected = leads << _ONE | of_three << _TWO | of_four << _THREE
            faults |= (expected ^ (beyond_ascii & ~leads)) & _CONTINUATIONS
            # Overlong forms, surrogates, and code points past U+10FFFF.
            next_90, next_a0 = at_least_mask(data, at, 0x90), at_least_mask(data, at, 0xA0)
            next_90, next_a0 = next_90 >> _ONE, next_a0 >> _ONE
            faults |= _LEADS & (
                leads & ~at_least_mask(data, at, 0xC2)
                | of_three & ~at_least_mask(data, at, 0xE1) & ~next_a0
                | at_least_mask(data, at, 0xED) & ~at_least_mask(data, at, 0xEE) & next_a0
                | of_four & ~at_least_mask(data, at, 0xF1) & ~next_90
                | at_least_mask(data, at, 0xF4) & next_90
                | at_least_mask(data, at, 0xF5)
            )
    return bool(faults == 0)


_NON_LATIN = ("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874")
_EAST_ASIAN = ("cp932", "euc_jp", "gb18030", "cp950", "cp949")
# Each language's accented letters, in the places where it writes them. The places matter because
# the other code pages' letters are Western ones in cp1252: Hungarian ő is õ, and Czech č is è.
_WESTERN = (
    r"[éêëïôüœ]|[àù]\b|â\B|ç(?=[aou])|è(?=[^\Waeiouj])|î(?=[tnlm])|û(?=[trlncm]|\b)",  # French
    r"[äöüßé]",  # German
    r"[áéíóúü¿¡]|ñ(?=[aeiouáéíóú])|[ºª]\b",  # Spanish
    r"[áéêíóôú]|às?\b|â(?=[mn])|ç(?=[aouãõ])|ã(?=[oe]|s?\b)|õ(?=e)|[ºª]\b",  # Portuguese
    r"[àèéìòù]\b",  # Italian
    r"[åäöé]|[æø](?![ií]\b|í)",  # the Nordic languages
)
_CENTRAL = (
    r"[áčďéěíňóřšťúůýž]",  # Czech
    r"[áäčďéíľĺňóôŕšťúýž]",  # Slovak
    r"[ąćęłńóśźż]",  # Polish
    r"[áéíóöőúüű]",  # Hungarian
    r"[čćđšž]",  # Croatian and Slovene
    r"[ăâîşţ]",  # Romanian
)
_LATIN_LANGUAGES = {
    "cp1252": (
        *_WESTERN,
        r"[áéíóúýæö]|\bþ|\Bð",  # Icelandic
        r"[äöüšž]|õ\B",  # Estonian
        r"[àéíïóòúü]|ç(?![ei])|è(?![aeiou])",  # Catalan
        r"[ëç]",  # Albanian
    ),
    "cp1250": _CENTRAL,
    "cp1254": (r"[çıöşüâ]|\Bğ",),
    "iso8859-2": _CENTRAL,
    "mac-roman": _WESTERN,
    "cp1257": (r"[ąčęėįšųūž]", r"[āčēģīķļņšūž]"),
    "cp850": _WESTERN,
}
# Western files often mix languages, if only in names, and are by far the most common.
_ANY_WESTERN = "|".join(_WESTERN)
_WESTERN_BONUS = 0.02
_SIGNS = "‘’“”„«»–—…•€£¥¢§©®™°±²³µ·×½¼¾\xa0"
# A sign or a capital in the middle of a word.
_OUT_OF_PLACE = r"(?<=[a-z])(?:[^\w\0-\x7f’–—…·\xa0](?=[a-z])|[À-ÖØ-ÞŠŽŒČŚŤŹŁĄŞŻĽ]|[²³](?=[a-z]))"
_MIN_FIT = 0.55
_MAX_SAMPLE = 1 << 15


def guess_code_page(data: bytes) -> str | None:
    """Return the likeliest legacy code page, or `None` if the bytes look damaged.

    charset-normalizer tells scripts apart well. It often errs among Latin code pages, where a file
    may have only a few accented letters, so those are told by which language's spelling fits.
    """
    sample = _non_ascii_sample(data)
    high = len(re.findall(rb"[\x80-\xff]", sample))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if 3 * in_runs < high:
        fits = {name: _latin_fit(sample, name) for name in _LATIN_LANGUAGES}
        best = max(fits, key=lambda name: fits[name] + _WESTERN_BONUS * (name == "cp1252"))
        if fits[best] >= _MIN_FIT:
            return best
    return _guess_other_script(sample) if high >= 6 else None


def _non_ascii_sample(data: bytes) -> bytes:
    """Return the first stretches of bytes that are not ASCII, each of whole characters."""
    stretches, size = [], 0
    # No byte below 0x30 is part of a longer character, so a stretch may end before one.
    for match in re.finditer(rb"[\x80-\xff][^\r\n]{0,2000}[\x30-\xff]*", data):
        stretch = data[max(0, match.start() - 1) : match.end()]
        if len(stretch) > _MAX_SAMPLE or (match.end() == len(data) and len(data) > _MAX_SAMPLE):
            stretch = _whole_characters(stretch[:_MAX_SAMPLE])
        stretches.append(stretch)
        size += len(stretch)
        if size > _MAX_SAMPLE:
            break
    return b"\n".join(stretches)


def _whole_characters(stretch: bytes) -> bytes:
    """Drop the first half of a two-byte character from the end of a stretch."""
    high = len(stretch) - len(stretch.rstrip(bytes(range(0x81, 0x100))))
    return stretch[: len(stretch) - high % 2]


def _latin_fit(sample: bytes, name: str) -> float:
    """Return the share of non-ASCII characters that one language would write in this code page."""
    try:
        text = sample.decode(name)
    except UnicodeDecodeError:
        return -1
    found = re.findall(r"[^\0-\x7f]", text)
    signs = sum(sign in _SIGNS for sign in found) - sample.count(0xFF) * (name == "cp850")
    lower = text.replace("İ", "ı").lower()  # İ would become two characters
    letters: float = max(len(re.findall(it, lower)) for it in _LATIN_LANGUAGES[name])
    if name == "cp1252":
        letters = max(letters, (letters + 4 * len(re.findall(_ANY_WESTERN, lower))) / 5)
    return (signs + letters - len(re.findall(_OUT_OF_PLACE, text))) / max(1, len(found))


def _guess_other_script(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    candidates = [*_NON_LATIN, *_EAST_ASIAN, "cp1252"]
    best = from_bytes(sample, cp_isolation=candidates).best()
    return best.encoding if best else None


# The name prefixes of encodings that can encode one text in two ways. ISO-2022 has a choice of
# escapes; the others have two codes for some characters.
_AMBIGUOUS_ENCODINGS = ("iso2022", "cp932", "shift_jis", "euc_jp", "cp950", "big5")
_LINE_END = re.compile(rb"([\r\n]+)")
_MAX_LINE_BYTES = 1 << 24
# ISO-2022-KR declares its character set once in a file, somewhere before the first shift.
_KOREAN_DECLARATION, _SHIFT = b"\x1b$)C", b"\x0e"


class _Spellings:
    """The original bytes of the lines of one file that Python would encode differently."""

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding
        self._declaration = _KOREAN_DECLARATION if encoding == "iso2022_kr" else b""
        self._originals: dict[bytes, bytes] = {}

    def note(self, data: bytes) -> bytes:
        """Record the lines of `data` that would change, and return its unfinished last line."""
        *lines, rest = _LINE_END.split(data)
        for line in lines[::2]:
            with suppress(UnicodeError):
                # A line that does not shift back to ASCII would garble whatever follows it.
                text, _, after = (
                    (self._declaration + line + b"\n.").decode(self._encoding).partition("\n")
                )
                if after == "." and self._encode(text) != line:
                    self._originals.setdefault(text.encode(), line)
        return rest if len(rest) <= _MAX_LINE_BYTES else b""

    def encoder(self) -> Callable[[bytes], bytes]:
        """Return a function that encodes one output's UTF-8, whole lines at a time, as it came."""
        undeclared = self._declaration

        def encode(data: bytes) -> bytes:
            nonlocal undeclared
            lines = _LINE_END.split(data)
            data = b"".join(self._originals.get(it) or self._encode(it.decode()) for it in lines)
            before, shift, after = data.partition(_SHIFT)
            if undeclared and shift and undeclared not in before:
                data = before + undeclared + shift + after
            if undeclared in data:
                undeclared = b""
            return data

        return encode

    def _encode(self, text: str) -> bytes:
        return text.encode(self._encoding).replace(self._declaration, b"")
