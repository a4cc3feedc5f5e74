"""Loading word vectors from files of the common formats, and from Python objects."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from importlib.util import find_spec
from itertools import chain, islice, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import stage, warn
from docsim.core.spill import disk_errors
from docsim.errors import DataError, UsageError
from docsim.text.rules import STANDARD, TextRules
from docsim.vectors.words import (
    NgramTable,
    WordTable,
    WordVectors,
    default_vectors,
    read_model2vec,
)

GENSIM_SUFFIXES = (".kv", ".model", ".gensim", ".wordvectors")
_GENSIM_PREFIX = "gensim:"
_FASTTEXT_MAGIC = (793712314).to_bytes(4, "little")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*(\d+)[ \t]+([1-9]\d*)[ \t\r]*\n")
_SNIFFED_BYTES = 1 << 16
_SNIFFED_LINES = 100


def load_word_vectors(source: Any = None, rules: TextRules = STANDARD) -> WordVectors:
    """Load word vectors from a path, a mapping of words or a gensim model, or the default ones.

    A table of whole words is keyed by `rules`, so that under `loose` the token `cafe` finds `café`.
    """
    if source is None:
        return default_vectors()
    if isinstance(source, WordVectors):
        return source
    if isinstance(source, str | os.PathLike):
        with stage("Reading word vectors"):
            return _read(os.fspath(source), rules)
    if isinstance(source, Mapping):
        return _table("mapping", list(source), list(source.values()), rules)
    return _from_gensim("gensim", source, rules)


def _read(name: str, rules: TextRules) -> WordVectors:
    path = Path(name.removeprefix(_GENSIM_PREFIX)).expanduser()
    if path.is_dir():
        return read_model2vec(path)
    if not path.is_file():
        raise DataError(f"{path}: no such file of word vectors. Give a local file or folder.")
    is_compressed = path.suffix.lower() in _OPENERS
    suffix = (Path(path.stem) if is_compressed else path).suffix.lower()
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            start = file.read(_SNIFFED_BYTES)
            file.seek(0)
            if start.startswith(_FASTTEXT_MAGIC):
                with _unpacked(file) if is_compressed else nullcontext(path) as plain:
                    return _read_with_gensim(path, plain, rules, pickled=False)
            if start.startswith(_PICKLE_STARTS):
                if name.startswith(_GENSIM_PREFIX) or suffix in GENSIM_SUFFIXES:
                    return _read_with_gensim(path, path, rules, pickled=True)
                raise UsageError(
                    f"{path} is a pickle, and loading one can run any code. If it is a gensim "
                    f"file that you trust, name it as {_GENSIM_PREFIX}{path}."
                )
            if start.startswith(b"PK\x03\x04"):
                raise DataError(f"{path} is a zip archive. Unpack it and name the file inside.")
            with np.errstate(over="ignore"):  # `_table` refuses what overflows
                return _table(path.name, *_read_word2vec(path, file, start), rules)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path} cannot be read: {error}. Is it cut off or damaged?") from None


@contextmanager
def _unpacked(file: IO[bytes]) -> Iterator[Path]:
    """Yield the path of a decompressed copy. gensim reads fastText matrices from a raw file."""
    with ExitStack() as made:
        with disk_errors(of_run=False):
            path = Path(made.enter_context(TemporaryDirectory(prefix="docsim-")), "vectors.bin")
            path.touch()
        while chunk := file.read(1 << 24):
            with disk_errors(of_run=False), path.open("ab") as plain:
                plain.write(chunk)
        yield path


def require_gensim(task: str, alternative: str) -> None:
    """Raise if gensim is not installed, as on a platform for which it has no wheel."""
    if not find_spec("gensim"):
        raise UsageError(
            f"{task} needs gensim, which is not installed; it has no wheel for Python 3.14. "
            f"Use Python 3.13 and run: pip install gensim. Or {alternative}."
        )


def _read_with_gensim(path: Path, content: Path, rules: TextRules, *, pickled: bool) -> WordVectors:
    require_gensim(f"Reading {path}", "give the vectors in word2vec's format, such as a .vec file")
    from gensim.models.fasttext import load_facebook_vectors
    from gensim.utils import SaveLoad

    try:
        # Absolute, so never taken for a URL; not resolved, as gensim goes by the name's suffix.
        model = (SaveLoad.load if pickled else load_facebook_vectors)(str(content.absolute()))
    except Exception as error:  # a damaged file can fail in any way
        raise DataError(f"{path} cannot be read by gensim: {error!r}. Is it cut off?") from None
    return _from_gensim(path.name, model, rules)


def _from_gensim(name: str, model: Any, rules: TextRules) -> WordVectors:
    keyed = getattr(model, "wv", model)
    if not hasattr(keyed, "index_to_key"):
        raise UsageError(
            "vectors must be a path, a mapping of words to vectors or gensim's KeyedVectors; got "
            f"{type(model).__name__}. An object that turns whole texts into vectors is an encoder."
        )
    words = _table(name, keyed.index_to_key, keyed.vectors, rules)
    if not getattr(keyed, "bucket", 0):
        return words
    sizes = np.array([keyed.min_n, keyed.max_n], np.int64)
    ngrams = np.asarray(keyed.vectors_ngrams, np.float32)
    return NgramTable(name, {**words.arrays, "ngrams": ngrams, "ngram_sizes": sizes}, rules)


def _table(name: str, keys: list[Any], vectors: Any, rules: TextRules) -> WordTable:
    """Check words and their vectors, and return them as a table."""
    try:
        table = np.asarray(vectors, np.float32)
    except (TypeError, ValueError):
        table = np.empty(0, np.float32)
    if not keys:
        raise DataError(f"{name} holds no word vectors.")
    if table.ndim != 2 or not table.size:
        raise DataError(f"{name}: word vectors must be lists of numbers, all of one length.")
    if len(broken := np.flatnonzero(~np.isfinite(table).all(axis=1))):
        raise DataError(f"{name}: the vector of {keys[broken[0]]!r} holds NaN or infinity.")
    return WordTable(name, WordTable.arrange(list(map(str, keys)), table, rules), rules)


def _read_word2vec(path: Path, file: IO[bytes], start: bytes) -> tuple[list[str], Array]:
    """Read word2vec's text or binary format, or GloVe's, which is the text without a header."""
    header = _HEADER.match(start)
    if not header:
        return _read_lines(path, enumerate(file, 1), None)
    count, dimensions = int(header[1]), int(header[2])
    file.seek(header.end())
    if _is_binary(start[header.end() :], dimensions):
        keys, table = _read_records(file.read(), dimensions)
    else:
        keys, table = _read_lines(path, enumerate(file, 2), dimensions)
    if len(keys) != count:
        raise DataError(
            f"{path} holds {len(keys):,} vectors, but its first line announces {count:,}. "
            "Is it cut off?"
        )
    return keys, table


def _is_binary(body: bytes, dimensions: int) -> bool:
    first_line = body.lstrip().split(b"\n", 1)[0]
    if _trailing_numbers(first_line) >= dimensions:
        return False
    return re.search(rb"[^\t\r\n -~]", body.partition(b" ")[2][: 4 * dimensions]) is not None


def _read_records(data: bytes, dimensions: int) -> tuple[list[str], Array]:
    """Read the records of word2vec's binary format."""
    keys, vectors, position, view = [], bytearray(), 0, memoryview(data)
    while 0 <= (space := data.find(b" ", position)) < len(data) - 4 * dimensions:
        keys.append(data[position:space].lstrip(b"\n").decode(errors="replace"))
        position = space + 1 + 4 * dimensions
        vectors += view[space + 1 : position]
    return keys, np.frombuffer(vectors, "<f4").reshape(-1, dimensions)


def _read_lines(
    path: Path, numbered: Iterable[tuple[int, bytes]], dimensions: int | None
) -> tuple[list[str], Array]:
    """Read vectors from lines of text. A key may hold spaces, so numbers count from the right."""
    lines = ((number, line) for number, line in numbered if not line.isspace())
    first_lines = list(islice(lines, _SNIFFED_LINES))
    if dimensions is None:
        widths = Counter(_trailing_numbers(line) for _, line in first_lines)
        dimensions = max(1, max(widths, key=widths.__getitem__, default=0))
    keys, vectors, doubtful = [], bytearray(), []
    for number, line in chain(first_lines, lines):
        key, *fields = line.rsplit(None, dimensions)
        if len(fields) == dimensions - 1 and line[:1].isspace():  # the key is white space
            key, fields = b"", [key, *fields]
        try:
            vectors += np.array(list(map(float, fields)), np.float32).reshape(dimensions).data
        except ValueError:
            raise DataError(
                f"{path}, line {number}: expected a word and {dimensions} numbers, found "
                f"{line.strip()[:60].decode(errors='replace')!r}. Word vectors must be in "
                "word2vec, GloVe, fastText or gensim format."
            ) from None
        if _trailing_numbers(key):
            doubtful.append(number)
        keys.append(key.decode(errors="replace"))
    if doubtful:
        warn(
            f"{path}: {len(doubtful):,} of the lines (first line {doubtful[0]}) end in more than "
            f"{dimensions} numbers; the surplus was taken as part of the word."
        )
    return keys, np.frombuffer(vectors, np.float32).reshape(-1, dimensions)


def _trailing_numbers(line: bytes) -> int:
    """Count the numeric fields at the end of a line, never including its first field."""
    return sum(1 for _ in takewhile(_is_number, line.split()[:0:-1]))


def _is_number(field: bytes) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True
