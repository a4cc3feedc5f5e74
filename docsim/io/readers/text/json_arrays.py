"""A JSON list of records, alone or inside an object, read without holding it all."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

from docsim.core.arrays import Array
from docsim.io.columns.fields import TEXT_NAMES, plain_name
from docsim.io.readers.text import json_scanner as scanner
from docsim.io.readers.text.json_lines import JsonLines

_KEY = re.compile(r'\s*[{,]\s*("(?:[^"\\]|\\.)*")\s*:\s*')
_LIST_OF_OBJECTS = re.compile(r"\[\s*\{")


class JsonArray(JsonLines):
    """`preamble` runs to the list's opening bracket, and `postamble` from its last record on."""

    records_are_lines = False

    def cut(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        return scanner.split_elements(data, spans)

    def close(self, rest: bytes) -> str | None:
        self.postamble = b"\n]}\n" if b"{" in self.preamble else b"\n]\n"
        if not rest.lstrip().startswith(b"]"):
            return "the JSON list is never closed, so the file is cut off or a bracket is missing"
        try:
            json.loads((self.preamble + rest).decode())
        except (ValueError, RecursionError):
            return "more follows the JSON list; a file holds one list, or one object a line"
        self.postamble = rest
        return None


def find_wrapped_list(head: bytes, named: Sequence[str]) -> tuple[list[str], int] | None:
    """In `{"name": ..., "data": [{`, the keys so far and the position after the bracket.

    Of several lists of objects, this is the first that starts with a text field, or else the first.
    `named` are the text fields that the user named.
    """
    text, at, keys = head.decode(errors="surrogateescape"), 0, []
    wanted = {plain_name(name.partition(".")[0]) for name in named or TEXT_NAMES}
    decode, first = json.JSONDecoder().raw_decode, None
    with suppress(ValueError, RecursionError):  # the head may end anywhere
        while match := _KEY.match(text, at):
            keys.append(json.loads(match[1]))
            if opening := _LIST_OF_OBJECTS.match(text, match.end()):
                found = list(keys), len(text[: match.end() + 1].encode(errors="surrogateescape"))
                first = first or found
                if wanted & set(map(plain_name, decode(text, opening.end() - 1)[0])):
                    return found
            at = decode(text, match.end())[1]
    return first
