"""Turning text in any encoding into UTF-8, and back."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from docsim.core.monitor import warn
from docsim.io.encodings.spellings import AMBIGUOUS_ENCODINGS, Spellings
from docsim.io.encodings.utf8 import is_utf8

# The mark of UTF-32 starts with that of UTF-16.
_MARKS = {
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
        self._spellings: Spellings | None = None

    def to_utf8(
        self, chunks: Iterable[tuple[bytes, int]], *, from_start: bool = True, whole: bool = False
    ) -> Iterator[tuple[bytes, int]]:
        """Chunks as UTF-8 without a byte-order mark, each with its number unchanged.

        `whole` says that no chunk ends within a character.
        """
        decoder, line = None, b""
        for chunk, size in chunks:
            if from_start:
                chunk, from_start = self._after_mark(chunk), False
            if self.name is None and not chunk.isascii():
                self._guess(chunk, whole)
            elif self.name is None and b"\x1b" in chunk:
                self._guess_from_escapes(chunk)
            if not whole and self.name and self.name.startswith(AMBIGUOUS_ENCODINGS):
                self._spellings = self._spellings or Spellings(self.name)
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
        """Turns the UTF-8 of one output back into this encoding."""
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
        """What to say of a record that does not decode."""
        return f"not valid {self.name or 'utf-8'} (name the file's encoding with `--encoding`)"

    def _after_mark(self, head: bytes) -> bytes:
        for mark, name in _MARKS.items():
            if head.startswith(mark):
                if self.name and not name.startswith(self.name) and not self.mark:
                    warn(f"{self._file_name} is marked as {name}, so it is read as that.")
                self.name, self.mark = name, mark
                while head.startswith(mark):
                    head = head[len(mark) :]
                return head
        if self.name in ("utf-16", "utf-32"):
            self.name = _wide_encoding(head) or f"{self.name}-le"
        elif self.name is None and (wide := _wide_encoding(head)):
            self._announce(wide)
        return head

    def _guess(self, chunk: bytes, whole: bool) -> None:
        if is_utf8(np.frombuffer(chunk, np.uint8)):
            self.name = "utf-8"
            return
        text, used = codecs.utf_8_decode(chunk, "ignore", whole)
        invalid = used - len(text.encode())
        high = np.count_nonzero(np.frombuffer(chunk, np.uint8) >= 0x80)
        # Legacy text is seldom valid UTF-8 by chance, so this is UTF-8, with damage at worst.
        if 2 * invalid < high:
            self.name = "utf-8"
            return
        from docsim.io.encodings.code_pages import guess_code_page

        if name := guess_code_page(chunk):
            self._announce(name)
        else:
            self.name = "utf-8"

    def _guess_from_escapes(self, chunk: bytes) -> None:
        if name := next((name for name, it in _ESCAPES.items() if re.search(it, chunk)), None):
            self._announce(name)
        elif re.search(rb"\x1b\$\)[AG]", chunk):
            self.name = "utf-8"
            warn(
                f"{self._file_name} is in ISO-2022-CN, which is read as escapes. Save it as UTF-8."
            )

    def _announce(self, name: str) -> None:
        self.name, self.is_guess = name, True
        if not self._quiet:
            warn(
                f"{self._file_name} is not UTF-8; reading it as {name}. If wrong, set `--encoding`."
            )


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of ASCII characters fall."""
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
