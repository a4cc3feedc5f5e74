"""Records of text formats, written with the bytes they came with."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, cast

import pyarrow as pa

from docsim.errors import DataError
from docsim.io.arrow import as_text
from docsim.io.encodings import Encoding
from docsim.io.readers.records.record_files import RecordFile
from docsim.io.readers.source import Piece, Source
from docsim.io.readers.tables.partitions import Partitioned, as_added_columns
from docsim.io.readers.text.json_arrays import JsonArray
from docsim.io.readers.text.json_lines import JsonLines
from docsim.io.readers.text.stream import TextRecords, TextSource
from docsim.io.writers.formulas import FormulaGuard
from docsim.io.writers.tables import json_objects, quoted, row_values

Write = Callable[[bytes | memoryview], object]
TextPiece = tuple[TextRecords, pa.Table | None]

_LINE_BREAK = re.compile(rb"[\r\n]\s*")


def pass_through(
    file: IO[bytes],
    format: str,
    sources: Sequence[Source],
    pieces: Iterable[Piece],
    added: pa.Schema | None,
) -> bool:
    """Write the records as they are, if `format` can take them so."""
    if any(isinstance(source, Partitioned) for source in sources):
        widened = as_added_columns(sources, pieces, added)
        return widened is not None and pass_through(file, format, *widened)
    files = [source for source in sources if isinstance(source, TextSource)]
    if not files or len(files) < len(sources) or isinstance(files[0], RecordFile):
        return False
    first, text_pieces = files[0], cast(Iterable[TextPiece], pieces)
    if format in ("jsonl", "json") and all(isinstance(source, JsonLines) for source in files):
        forms = {(it.bare_strings, it.bare_turns) for it in cast(list[JsonLines], files)}
        if any(map(any, forms)) and (added or len(forms) > 1):  # they must become objects
            return False
        # Lines in a file that is called .json stay lines.
        as_list = format == "json" and (first.format != "json" or isinstance(first, JsonArray))
        stays = all(isinstance(source, JsonArray) == as_list for source in files)
        write = encoding_writer(file, files if stays else [])
        if as_list:
            _write_list(write, first if stays and len(files) == 1 else None, text_pieces)
        elif stays and not added:
            _write_lines(write, b"", text_pieces)
        else:
            for piece in text_pieces:
                lines = (_LINE_BREAK.sub(b"", row).strip() + b"\n" for row in _json_rows(piece))
                write(b"".join(lines))
        return True
    if any(source.format != format or source.record_form != first.record_form for source in files):
        return False
    if not added:
        _write_lines(encoding_writer(file, files), first.preamble, text_pieces)
        return True
    return _write_wider_rows(file, files, text_pieces, added)


def encoding_writer(file: IO[bytes], sources: Sequence[TextSource]) -> Write:
    """Takes UTF-8, and writes the encoding that the sources share, or else UTF-8."""
    # ASCII, whose name is None, fits whatever the first file has.
    first = sources[0].encoding.name if sources else None
    is_shared = len(sources) == 1 or (first and {s.encoding.name for s in sources} <= {None, first})
    # A pipe's encoding may not be known until it has been read further, so it is asked each time.
    encoding = sources[0].encoding if is_shared else Encoding("", "utf-8")
    file.write(encoding.mark)
    encode = encoding.encoder()

    def write(data: bytes | memoryview) -> None:
        try:
            file.write(encode(data))
        except UnicodeEncodeError as error:
            raise DataError(
                f"{error.object[error.start]!r} cannot be written in {encoding.name}, the input's "
                "encoding. Save the input as UTF-8, or write another format."
            ) from None
        except UnicodeDecodeError:
            raise DataError(
                f"{sources[0].name}: a line above the records is {encoding.fault}."
            ) from None

    return write


def _write_lines(write: Write, preamble: bytes, pieces: Iterable[TextPiece]) -> None:
    write(preamble)
    last = preamble[-1:] or b"\n"
    for records, _ in pieces:
        runs = records.runs()
        if runs and last not in b"\r\n":  # the file before this one did not end its last line
            write(b"\n")
        for run in runs:
            write(run)
        last = bytes(runs[-1][-1:]) if runs else last


def _write_list(write: Write, model: TextSource | None, pieces: Iterable[TextPiece]) -> None:
    write(model.preamble if model else b"[")
    comma = b""
    for piece in pieces:
        rows = _json_rows(piece)
        if rows:
            write(comma + b",".join(rows if model else (b"\n" + row.strip() for row in rows)))
            comma = b","
    write(model.postamble if model else b"\n]\n")


def _json_rows(piece: TextPiece) -> list[bytes]:
    records, extra = piece
    if extra is None:
        return records.each()
    bodies = (row.rstrip()[:-1].rstrip() for row in records.each())
    return [
        body + (b"" if body.endswith(b"{") else b", ") + more[1:].encode()
        for body, more in zip(bodies, json_objects(extra), strict=True)
    ]


def _write_wider_rows(
    file: IO[bytes],
    sources: Sequence[TextSource],
    pieces: Iterable[TextPiece],
    added: pa.Schema,
) -> bool:
    """CSV rows with more cells at their end. The user's cells stay; ours are guarded."""
    from docsim.io.readers.text.delimited import Delimited

    first = sources[0]
    if not isinstance(first, Delimited) or not first.dialect.delimiter or not first.has_header:
        return False
    delimiter, width, formulas = first.dialect.delimiter, len(first.names), FormulaGuard()

    def widened(row: bytes, count: int, values: Iterable[object]) -> bytes:
        body = row.rstrip(b"\r\n")
        ending = row[len(body) :] or b"\n"
        if count > width:
            body = body.rsplit(delimiter.encode(), count - width)[0]
        cells = (formulas.cell(as_text(value)) if value is not None else "" for value in values)
        more = "".join(delimiter + quoted(cell, delimiter) for cell in cells)
        return body + (delimiter * (width - count) + more).encode() + ending

    def rows(records: TextRecords, extra: pa.Table) -> Iterator[bytes]:
        return map(widened, records.each(), first.cell_counts(records), row_values(extra))

    write = encoding_writer(file, sources)
    write(widened(first.preamble, width, added.names))
    for records, extra in pieces:
        write(b"".join(rows(records, extra)))
    return True
