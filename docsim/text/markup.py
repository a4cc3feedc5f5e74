"""Removing HTML tags and decoding entities, for the `loose` rules.

Most texts are not pages, so an HTML parser would take too much: `a<b and c>d`, `List<String>`,
`<name@example.org>` and `?a=1&copy=2` must all stay. A tag here has a known name and well-formed
attributes, and an entity ends in a semicolon.
"""

import html
import re
from functools import lru_cache
from html.entities import html5
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, string_buffers, strings_from_buffers

# Tags that may stand inside a word, as in CO<sub>2</sub>. The last line is from papers' abstracts.
_INLINE_ELEMENTS = frozenset(
    b"a abbr acronym b bdi bdo big cite code data del dfn em font i ins kbd mark nobr q s samp "
    b"small span strike strong sub sup time tt u var wbr "
    b"bold inf italic sc scp underline".split()
)
_BLOCK_ELEMENTS = frozenset(
    b"address area article aside audio base blockquote body br button canvas caption center col "
    b"colgroup datalist dd details dialog div dl dt embed fieldset figcaption figure footer form "
    b"frame frameset h1 h2 h3 h4 h5 h6 head header hgroup hr html iframe img input label legend "
    b"li link main map menu meta meter nav noscript object ol optgroup option output p param "
    b"picture pre progress rp rt ruby script section select source style summary svg table tbody "
    b"td template textarea tfoot th thead title tr track ul video".split()
)

_ATTRIBUTE = rb"\s+[a-z_:@][\w:.-]*"
_VALUE = rb"""\s*=\s*(?:"[^"<]*"|'[^'<]*'|[^\s"'<>]+)"""
_FLAG = (
    rb"\s+(?:allowfullscreen|async|autoplay|checked|controls|defer|disabled|hidden|itemscope"
    rb"|multiple|noshade|nowrap|open|readonly|required|reversed|selected)"
)
_MARKUP = re.compile(
    rb"&(?P<entity>[a-z][a-z0-9]{1,31}|#[0-9]{1,8}|#x[0-9a-f]{1,8});"
    rb"|</?(?P<prefix>[a-z]+:)?(?P<element>[a-z][a-z0-9-]*)"
    rb"(?:%b)*(?:%b%b(?:%b(?:%b)?)*)?\s*/?>"
    rb"|<!--(?:[^<]|<(?!!--))*?-->|<(?:!doctype|\?xml)\s[^<>]*>"
    % (_FLAG, _ATTRIBUTE, _VALUE, _ATTRIBUTE, _VALUE),
    re.IGNORECASE,
)
_XML_PREFIXES = (b"jats:", b"mml:", b"o:")  # of abstracts, their formulas, and Word's pages
_MAY_FOLLOW_OPENER = np.array([chr(byte).isalpha() or chr(byte) in "/!?#" for byte in range(256)])


class Markup(NamedTuple):
    """The tags and entities of some texts, as spans of their joined bytes, in order."""

    starts: Array
    ends: Array
    replacements: list[bytes]


def find_markup(texts: pa.Array) -> Markup:
    """Find the tags and entities in a `large_string` array."""
    data, bounds = _own_buffers(texts)
    openers = np.flatnonzero((data[:-1] == ord("<")) | (data[:-1] == ord("&")))
    openers = openers[_MAY_FOLLOW_OPENER[data[openers + 1]]]
    text_ends = bounds[np.searchsorted(bounds, openers, "right")]
    starts, ends, replacements = [], [], []
    view, covered = data.data, 0
    for start, text_end in zip(openers.tolist(), text_ends.tolist(), strict=True):
        if start >= covered and (match := _MARKUP.match(view, start, text_end)):
            replacement = _replacement(*match.groups())
            if replacement is not None:
                covered = match.end()
                starts.append(start)
                ends.append(covered)
                replacements.append(replacement)
    return Markup(np.array(starts, np.int64), np.array(ends, np.int64), replacements)


def replace_markup(texts: pa.Array, markup: Markup) -> pa.Array:
    if not markup.replacements:
        return texts
    data, bounds = _own_buffers(texts)
    view, starts, ends = data.data, markup.starts.tolist(), markup.ends.tolist()
    pieces: list[bytes | memoryview] = [b""] * (2 * len(starts) + 1)
    pieces[::2] = [view[a:b] for a, b in zip([0, *ends], [*starts, len(data)], strict=True)]
    pieces[1::2] = markup.replacements
    sizes = np.fromiter(map(len, markup.replacements), np.int64, len(starts))
    removed = offsets_from_sizes(markup.ends - markup.starts - sizes)
    offsets = bounds - removed[np.searchsorted(markup.starts, bounds)]
    return strings_from_buffers(np.frombuffer(b"".join(pieces), np.uint8), offsets)


def original_spans(texts: pa.Array, markup: Markup, places: Array) -> tuple[Array, Array]:
    """Map positions in the replaced texts to their starts and ends in the original texts.

    All positions count characters from the start of the first text.
    """
    continuation_bytes = np.flatnonzero(_own_buffers(texts)[0] & 0xC0 == 0x80)
    # An empty replacement at the very start gives every place one that precedes it.
    starts, ends = (
        np.append(0, edges - np.searchsorted(continuation_bytes, edges))
        for edges in (markup.starts, markup.ends)
    )
    sizes = np.array([0, *(len(piece.decode()) for piece in markup.replacements)])
    new_ends = ends - np.cumsum(ends - starts - sizes)
    last = np.searchsorted(new_ends - sizes, places, "right") - 1
    is_replaced, moved = places < new_ends[last], places + (ends - new_ends)[last]
    return np.where(is_replaced, starts[last], moved), np.where(is_replaced, ends[last], moved + 1)


def _own_buffers(texts: pa.Array) -> tuple[Array, Array]:
    """Return the bytes and offsets of an array's own rows, though it may be a slice."""
    data, bounds = string_buffers(texts)
    return data[bounds[0] : bounds[-1]], bounds - bounds[0]


@lru_cache(maxsize=4096)
def _replacement(entity: bytes | None, prefix: bytes | None, element: bytes | None) -> bytes | None:
    """Return the bytes that replace a match, or `None` if it only looks like markup."""
    if entity:
        name = f"{entity.decode()};"
        decoded = html.unescape(f"&{name}") if name.startswith("#") else html5.get(name)
        return None if decoded is None else decoded.encode()
    if prefix and prefix.lower() not in _XML_PREFIXES:
        return None
    if element is None or element.lower() in _INLINE_ELEMENTS:
        return b""
    return b" " if prefix or element.lower() in _BLOCK_ELEMENTS else None
