"""Files that are one document each: text, source code, HTML, email, PDF and Word."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.spill import WorkFileError
from docsim.errors import DataError
from docsim.io.columns.content import Content
from docsim.io.columns.fields import Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding, is_utf8
from docsim.io.formats.cuts import RowCuts, TextCuts
from docsim.io.formats.extraction import declared_text, require_library, visible_text
from docsim.io.formats.office import Document, read_pdf, read_word
from docsim.io.formats.source import BadRow, Parsed, Records, Source, ranges_of_size, too_large
from docsim.io.formats.table import DOCUMENT_SUFFIXES, HTML_SUFFIXES
from docsim.io.formats.values import columns_of_rows
from docsim.io.options import Settings
from docsim.io.storage.files import BLOCK_SIZE, OFFICE_SUFFIXES, File, is_email

_GUESSED_ENCODING = "this file, and perhaps others, is read as {}; if wrong, set `--encoding`"
_MAIL_HEADERS = ("subject", "from", "to", "date", "message_id", "body", "attachments")
"""The fields of an email file that options can name, but that outputs leave out."""


class DocumentFiles(Source):
    """A set of files that are one document each.

    A document's id is its relative path, and its label is the first sub-folder below `top`.
    """

    labels_are_folders = True
    takes_columns = False

    def __init__(
        self, files: Sequence[File], settings: Settings, folder: str | None, top: str
    ) -> None:
        for file in files:
            require_library(file.name, file.suffix)
        self.name = folder or files[0].name
        self.files = files
        self.settings = settings
        self.unread: set[File] = set()
        self._folder = folder
        self._top = top
        self._has_several = len(files) > 1
        self._sizes = [file.size() for file in files]
        has_labels = any(map(self.label, files))
        self.names = ["id", "text", "label"] if has_labels else ["id", "text"]
        self.holds_mail = any(map(is_email, files))
        self._may_hold_forms = any(file.suffix in OFFICE_SUFFIXES for file in files)

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def knows_content(self) -> bool:
        return self.holds_mail or self._may_hold_forms

    def sample(self) -> Sample:
        return {(name,): [] for name in (*self.names, *_MAIL_HEADERS * self.holds_mail)}

    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.large_string()) for name in self.names])

    def blocks(self) -> Iterator[Records]:
        for start, stop in ranges_of_size(self._sizes, BLOCK_SIZE):
            yield DocumentRecords(self, np.arange(start, stop), sum(self._sizes[start:stop]))

    def split(self, size: int) -> Sequence[Source]:
        parts = []
        for start, stop in ranges_of_size(self._sizes, size):
            parts.append(copy.copy(self))
            parts[-1].files, parts[-1]._sizes = self.files[start:stop], self._sizes[start:stop]
        return parts

    def place(self, number: int) -> str:
        return self.files[number].name

    def label(self, file: File) -> str | None:
        folder, slash, _ = file.relative.removeprefix(self._top).partition("/")
        return folder if slash else None

    def refusal(self, row: BadRow) -> DataError:
        return DataError(
            f"{self.describe(row)}. `--on-error skip` goes on without comparing such files. An "
            "output folder still gets them if they can be copied."
        )

    def read(self, file: File) -> tuple[str, str | None]:
        """Return the text of a file, and a remark to warn the user with, if any."""
        data = _content(file, self.settings.max_record_size)
        text, guess = _extract(file, data, self._settings_for(data))
        if guess:
            return text, _GUESSED_ENCODING.format(guess)
        if not text and file.suffix in OFFICE_SUFFIXES:
            cause = "no text layer, as in a scan" if file.suffix == ".pdf" else "no text"
            return text, _kept_uncompared(file, f"it has {cause}")
        return text, None

    def encode(self, file: File, text: str) -> bytes:
        """Encode a new text as a plain text file is encoded, with its byte-order mark."""
        data = _content(file, self.settings.max_record_size)
        encoding = Encoding(file.name, self._settings_for(data).encoding, quiet=True)
        list(encoding.to_utf8([(data, 0)], whole=True))  # which detects the encoding
        return encoding.mark + bytes(encoding.encoder()(text.encode()))

    def must_read(self, file: File) -> bool:
        """Return whether a failure to read a file is a bad row, and not just a warning."""
        return self._folder is None or file.suffix in DOCUMENT_SUFFIXES

    def _settings_for(self, data: bytes) -> Settings:
        # An encoding that is named for a few of the files must not garble the others.
        if self.settings.encoding and self._has_several and _is_plain_utf8(data):
            return replace(self.settings, encoding=None)
        return self.settings


@dataclass
class DocumentRecords(Records):
    """A block of document files, which are read only when they are parsed."""

    source: DocumentFiles
    numbers: Array
    size: int
    cuts: Mapping[File, RowCuts] = field(default_factory=dict)
    """The cuts to make in the files' texts as they are read."""

    @property
    def files(self) -> list[File]:
        return [self.source.files[number] for number in self.numbers.tolist()]

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        rows, bad_rows, notes = self._read()
        good = self.filter(~np.isin(self.numbers, [bad.number for bad in bad_rows]))
        if any(it[0] in _MAIL_HEADERS for it in (*selection.texts, *selection.others)):
            rows = [self._headers(file) | row for row, file in zip(rows, good.files, strict=True)]
        texts, others, _ = columns_of_rows(rows, selection.texts, selection.others)
        return Parsed(good, texts, others, bad_rows, notes)

    def table(self) -> pa.Table:
        rows, bad_rows, _ = self._read()
        if bad_rows:
            raise DataError(f"{self.source.describe(bad_rows[0])}.")
        columns = [strings_from_list([row[name] for row in rows]) for name in self.source.names]
        return pa.Table.from_arrays(columns, self.source.names)

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        files = self.files
        return replace(self, cuts={files[row]: own for row, own in cuts.by_row()})

    def each_content(self) -> list[Content]:
        return list(map(self._content_of, self.files))

    def whole_files(self) -> Iterator[tuple[File, bytes | None]]:
        for file in self.files:
            yield file, self.source.encode(file, self._text(file)[0]) if file in self.cuts else None

    def _text(self, file: File) -> tuple[str, str | None]:
        text, remark = self.source.read(file)
        return self.cuts[file].apply(text) if file in self.cuts else text, remark

    def _content_of(self, file: File) -> Content:
        from docsim.io.formats.mail import message_content

        if headers := self._headers(file):
            return message_content(headers)
        settings = self.source.settings
        with suppress(DataError):  # such a file has been reported
            if file.suffix in OFFICE_SUFFIXES:
                data = _content(file, settings.max_record_size)
                return _read_office(file, data, settings).content()
        return Document("").content()

    def _headers(self, file: File) -> dict[str, str | None]:
        from docsim.io.formats.mail import fields_and_attachments

        with suppress(DataError):  # such a file has been reported
            if is_email(file):
                return fields_and_attachments(_content(file, self.source.settings.max_record_size))
        return {}

    def _read(self) -> tuple[list[dict[str, Any]], list[BadRow], list[BadRow]]:
        """Read the files, and return their rows, the bad rows and the notes."""
        rows, bad_rows, notes = [], [], []
        for number, file in zip(self.numbers.tolist(), self.files, strict=True):
            try:
                text, remark = self._text(file)
            except WorkFileError:
                raise
            except DataError as error:
                cause = error.args[0].removeprefix(f"{file.name}: ").rstrip(".")
                if self.source.must_read(file):
                    self.source.unread.add(file)
                    bad_rows.append(BadRow(number, cause))
                    continue
                text, remark = "", _kept_uncompared(file, cause)
            if remark:
                notes.append(BadRow(number, remark))
            rows.append({"id": file.relative, "text": text, "label": self.source.label(file)})
        return rows, bad_rows, notes


def read_document(file: File, settings: Settings) -> tuple[str, str | None]:
    """Return the text of a file, and its encoding if that had to be guessed."""
    require_library(file.name, file.suffix)
    return _extract(file, _content(file, settings.max_record_size), settings)


def is_plain_text(file: File) -> bool:
    """Return whether a file's text is all of the file, rather than extracted from it."""
    return file.suffix not in (*OFFICE_SUFFIXES, *HTML_SUFFIXES) and not is_email(file)


def _is_plain_utf8(data: bytes) -> bool:
    """Return whether bytes are UTF-8 without the zeros of UTF-16 or the escapes of ISO-2022."""
    return b"\0" not in data and b"\x1b" not in data and is_utf8(np.frombuffer(data, np.uint8))


def _kept_uncompared(file: File, cause: str) -> str:
    # Equal remarks are made only once, so the file's name gives each file its own.
    return f"{cause}, so {file.relative} is kept without being compared"


def _content(file: File, max_size: int) -> bytes:
    content = bytearray()
    for chunk, _ in file.chunks(1 << 17):
        content += chunk
        if len(content) > max_size:
            raise DataError(f"{file.name}: {too_large(max_size)}.")
    return bytes(content)


def _extract(file: File, data: bytes, settings: Settings) -> tuple[str, str | None]:
    """Return the text in a file's bytes, and its encoding if that had to be guessed."""
    try:
        if file.suffix in OFFICE_SUFFIXES:
            return _read_office(file, data, settings).text, None
        if is_email(file):
            from docsim.io.formats.mail import fields_and_attachments, message_text

            fields = fields_and_attachments(data)
            # Messages with nothing but a subject, such as "Scan", are not copies of each other.
            return message_text(fields) if fields["body"] else "", None
        return _decode(file, data, settings)
    except DataError as error:
        raise DataError(f"{file.name}: {error.args[0]}.") from error


def _read_office(file: File, data: bytes, settings: Settings) -> Document:
    from docsim.io.formats.isolation import read_isolated

    read = read_pdf if file.suffix == ".pdf" else read_word
    return read_isolated(read, data, settings.max_record_size)


def _decode(file: File, data: bytes, settings: Settings) -> tuple[str, str | None]:
    is_html = file.suffix in HTML_SUFFIXES
    if is_html and not settings.encoding and (page := declared_text(data)):
        return visible_text(page), None
    encoding = Encoding(file.name, settings.encoding, quiet=True)
    try:
        text = b"".join(chunk for chunk, _ in encoding.to_utf8([(data, 0)], whole=True)).decode()
    except UnicodeDecodeError:
        raise DataError(encoding.fault) from None
    if text.count("\0") > max(3, len(text) // 20):
        raise DataError("not text (if it is UTF-16 or UTF-32, set `--encoding`)")
    return visible_text(text) if is_html else text, encoding.name if encoding.is_guess else None
