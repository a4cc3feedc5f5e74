"""Extracting the text of PDF and Word files, and what was filled into them or noted on them.

A form's printed text outweighs its values in any similarity, so the values are also given as
fields, which must not conflict. The readers run in the process of `isolation`.
"""

import ctypes
import hashlib
import html
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from docsim.errors import DataError
from docsim.io.columns.content import Content, Kind

_MAX_STAMP_LENGTH = 100
_MAX_SHOWN_LENGTH = 200
_WORD_MARKS = {"p": "\n", "br": "\n", "cr": "\n", "tab": "\t", "noBreakHyphen": "-"}
# Formatting, text that was deleted or moved away, and the second copy of a text box.
_WORD_UNSEEN = ("pPr", "del", "moveFrom", "Fallback")
# The parts beside the body, by the last word of their relationship. Each is a field of its own.
_WORD_PARTS = {
    "header": "headers",
    "footer": "footers",
    "footnotes": "footnotes",
    "endnotes": "endnotes",
    "diagramData": "diagrams",
    "chart": "charts",
}
# Content controls that Word fills in itself: contents, page numbers and references.
_WORD_GENERATED = ("docPartObj", "citation", "bibliography")


class Document(NamedTuple):
    """What was extracted from a file."""

    text: str
    entries: Sequence[str] = ()
    """The values of its form fields, its comments and its attachments' hashes, in order."""
    passages: Sequence[tuple[str, str]] = ()
    """The named parts of `text`, such as the footnotes, which the rest may outweigh."""

    def content(self) -> Content:
        """Return the fields that can show two documents with like texts to be different."""
        # An empty value would be missing, and then a blank form would agree with a filled one.
        entered = " ".join("; ".join(self.entries).casefold().split()) or "none"
        if len(entered) > _MAX_SHOWN_LENGTH:
            entered = _digest(entered.encode())
        passages = [(name, Kind.TEXT, text) for name, text in self.passages if text]
        return Content([("form values and comments", Kind.CODE, entered), *passages])


def _digest(data: bytes) -> str:
    return f"hash {hashlib.sha256(data).hexdigest()[:24]}"


def _too_large(max_size: int) -> DataError:
    from docsim.io.formats.source import too_large

    return DataError(too_large(max_size))


def read_pdf(data: bytes, max_size: int) -> Document:
    """Read a PDF's text layer, with each page's form values and comments after it.

    The text of a scan, which has at most a stamp or a page number, is empty.
    """
    import pypdfium2 as pdfium

    texts, entries, scans, size = [], [], 0, 0
    try:
        with closing(pdfium.PdfDocument(data)) as pdf, ExitStack() as stack:
            # `init_forms` would log a warning for each XFA form.
            settings = pdfium.raw.FPDF_FORMFILLINFO(version=2)
            form = pdfium.raw.FPDFDOC_InitFormFillEnvironment(pdf, settings)
            stack.callback(pdfium.raw.FPDFDOC_ExitFormFillEnvironment, form)
            for page in pdf:
                with closing(page), closing(page.get_textpage()) as layer:
                    printed = layer.get_text_bounded()
                    scans += len(printed) <= _MAX_STAMP_LENGTH and _is_picture(page)
                    found = list(_annotations(page, form))
                texts.append("\n".join([printed, *(text for _, text in found if text)]))
                entries += [f"{name}: {text}" for name, text in found]
                if (size := size + len(texts[-1])) > max_size:
                    raise _too_large(max_size)
            if 2 * scans > len(texts):
                return Document("")
            filled = _xfa_values(pdf)
            texts += [text for _, text in filled if not entries]  # widgets would repeat them
            entries += [f"{name}: {text}" for name, text in filled]
            for at in range(pdf.count_attachments()):
                entries.append(_attached(pdf.get_attachment(at)))
    except pdfium.PdfiumError as error:
        cause = "has a password" if "password" in str(error) else "is damaged, or is no PDF"
        raise DataError(f"this file {cause}") from error
    # pdfium marks a hyphen at the end of a line with one of two characters.
    text = "\n".join(texts).replace("\r\n", "\n").replace("\x02", "").replace("\ufffe", "")
    return Document(text.strip(), entries)


def _is_picture(page: Any) -> bool:
    """Return whether images cover over a quarter of a page, which a logo does not."""
    from pypdfium2.raw import FPDF_PAGEOBJ_IMAGE

    bounds = [image.get_bounds() for image in page.get_objects([FPDF_PAGEOBJ_IMAGE])]
    area = sum((right - left) * (top - bottom) for left, bottom, right, top in bounds)
    return bool(4 * area > page.get_width() * page.get_height())


def _annotations(page: Any, form: Any) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each filled field, comment and other mark on a page."""
    from pypdfium2 import raw

    for at in range(raw.FPDFPage_GetAnnotCount(page)):
        mark = raw.FPDFPage_GetAnnot(page, at)
        try:
            kind = raw.FPDFAnnot_GetSubtype(mark)
            if kind == raw.FPDF_ANNOT_WIDGET:
                if value := _field_value(form, mark):
                    yield _string(raw.FPDFAnnot_GetFormFieldName, form, mark) or str(at), value
            elif mark and kind not in (raw.FPDF_ANNOT_LINK, raw.FPDF_ANNOT_POPUP):
                # A tick in ink or a stamp has no words, and says something by where it is.
                raw.FPDFAnnot_GetRect(mark, box := raw.FS_RECTF())
                name = f"mark {kind} at {box.left:.0f},{box.top:.0f}"
                if file := raw.FPDFAnnot_GetFileAttachment(mark):
                    name += f" {_attached(file)}"
                yield name, _string(raw.FPDFAnnot_GetStringValue, mark, b"Contents")
        finally:
            raw.FPDFPage_CloseAnnot(mark)


def _field_value(form: Any, widget: Any) -> str:
    """Return what a form field holds: its text, its chosen options, or a ticked box's state."""
    from pypdfium2 import raw

    if state := _string(raw.FPDFAnnot_GetStringValue, widget, b"AS"):
        return "" if state == "Off" else state
    chosen = [
        _string(raw.FPDFAnnot_GetOptionLabel, form, widget, at)
        for at in range(raw.FPDFAnnot_GetOptionCount(form, widget))
        if raw.FPDFAnnot_IsOptionSelected(form, widget, at)
    ]
    if raw.FPDFAnnot_GetValueType(widget, b"V") == raw.FPDF_OBJECT_DICTIONARY:
        return "signed"
    value = (
        ", ".join(chosen)
        or _string(raw.FPDFAnnot_GetFormFieldValue, form, widget)
        or _string(raw.FPDFAnnot_GetStringValue, widget, b"V")  # a widget that the form lacks
    )
    return "" if value == "Off" else value


def _string(get: Callable[..., int], *arguments: Any) -> str:
    """Call a function of pdfium that fills a buffer with UTF-16."""
    size = get(*arguments, None, 0)
    get(*arguments, buffer := (ctypes.c_ushort * (size // 2))(), size)
    return bytes(buffer).decode("utf-16-le", "replace").rstrip("\0").strip()


def _bytes(get: Callable[..., int], *arguments: Any) -> bytes:
    """Call a function of pdfium that fills a buffer with a stream's bytes."""
    get(*arguments, None, 0, size := ctypes.c_ulong())
    get(*arguments, buffer := ctypes.create_string_buffer(size.value), size.value, size)
    return buffer.raw


def _attached(file: Any) -> str:
    from pypdfium2.raw import FPDFAttachment_GetFile

    return _digest(_bytes(FPDFAttachment_GetFile, file))


def _xfa_values(pdf: Any) -> list[tuple[str, str]]:
    """Return the names and values of an XFA form, whose pages may say only "Please wait"."""
    from pypdfium2 import raw

    packets = range(raw.FPDF_GetXFAPacketCount(pdf))
    xml = b"".join(_bytes(raw.FPDF_GetXFAPacketContent, pdf, at) for at in packets)
    data = xml.decode(errors="replace").partition("<xfa:datasets")[2].partition("</xfa:datasets")[0]
    values = re.findall(r"<([^\s<>/]++)[^<>]*+>([^<]++)", data)
    return [(name, html.unescape(text).strip()) for name, text in values if text.strip()]


def read_word(data: bytes, max_size: int) -> Document:
    """Read a Word file's body, with its tables and text boxes, and then its other parts.

    Tracked changes count as accepted. Elements are told by their local names, which are the same in
    transitional and strict OOXML.
    """
    from docx.package import Package

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > max_size:
            raise _too_large(max_size)
        package = Package.open(io.BytesIO(data))
        main = next(part for kind, part in _related(package) if kind == "officeDocument")
        walk = _WordWalk(main, max_size)
        body = walk.text(_root(main).find("{*}body"))
        parts: dict[str, set[str]] = defaultdict(set)
        for kind, part in _related(main):
            if kind in _WORD_PARTS:
                parts[_WORD_PARTS[kind]].add(walk.text(_root(part)))
            elif kind == "comments" and (comments := walk.text(_root(part))):
                parts["comments"].add(comments)
                walk.entries.append(comments)
            elif kind in ("package", "oleObject", "control"):
                walk.entries.append(_digest(b"".join([part.blob, *_blobs(part)])))
    except (DataError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, lxml and python-docx share no base error
        raise DataError("this file is damaged, has a password, or is no Word document") from error
    texts = {name: "\n".join(sorted(filter(None, parts[name]))) for name in sorted(parts)}
    passages = [(f"text box {at}", box) for at, box in enumerate(walk.boxes, 1)]
    if not body or not any(texts.values()):  # pictures under one letterhead are not copies
        return Document(body, walk.entries, passages)
    text = "\n".join(filter(None, [body, *texts.values()]))
    return Document(text, walk.entries, [("body", body), *texts.items(), *passages])


def _related(owner: Any) -> list[tuple[str, Any]]:
    """Return the parts that a package or a part refers to, each with the kind of its relation."""
    inner = (it for it in owner.rels.values() if not it.is_external)
    related = ((it.reltype.rpartition("/")[2], it.target_part) for it in inner)
    return sorted(related, key=lambda it: (it[0], it[1].partname))


def _blobs(part: Any) -> list[bytes]:
    return [inner.blob for _, inner in _related(part)]


def _root(part: Any) -> Any:
    from docx.oxml import parse_xml

    return part.element if hasattr(part, "element") else parse_xml(part.blob)


def _attribute(element: Any, name: str) -> str | None:
    found = () if element is None else element.items()
    return next((value for key, value in found if key.rpartition("}")[2] == name), None)


def _is_filled_in(control: Any) -> bool:
    return all(control.find(f"{{*}}sdtPr/{{*}}{kind}") is None for kind in _WORD_GENERATED)


class _WordWalk:
    """A descent through the XML of a Word file, which notes its form fields and text boxes."""

    def __init__(self, main: Any, max_size: int) -> None:
        self.entries: list[str] = []
        self.boxes: list[str] = []
        self._main, self._max_size = main, max_size
        self._pieces: list[str] = []
        # Where each open field's result starts in `_pieces`, if it is a text field of a form.
        self._fields: list[int | None] = []

    def text(self, root: Any) -> str:
        self._pieces, self._fields = [], []
        self._add_children(root)
        return "\n".join(filter(str.strip, "".join(self._pieces).split("\n")))

    def _add_children(self, element: Any) -> None:
        for child in element:
            name, start = str(child.tag).rpartition("}")[2], len(self._pieces)
            if name in ("t", "v"):  # the second is a value in a chart
                self._pieces.append((child.text or "") + "\n" * (name == "v"))
            elif name == "fldChar":
                self._add_field_mark(child)
            elif name == "sym":
                self._pieces.append(chr(int(_attribute(child, "char") or "20", 16)))
            elif name == "altChunk":
                self._pieces.append(f"\n{self._imported(child)}\n")
            elif name not in _WORD_UNSEEN:
                self._pieces.append("\n" * (name == "p"))
                self._add_children(child)
                self._pieces.append(_WORD_MARKS.get(name, ""))
            if name == "sdt" and _is_filled_in(child):
                self.entries.append("".join(self._pieces[start:]))
            elif name == "txbxContent":
                self.boxes.append("".join(self._pieces[start:]).strip())

    def _add_field_mark(self, mark: Any) -> None:
        """Follow the start and the end of a field, which may be one of a form from Word 97."""
        kind = _attribute(mark, "fldCharType")
        if kind == "end" and self._fields and (start := self._fields.pop()) is not None:
            self.entries.append("".join(self._pieces[start:]))
        if kind != "begin":
            return
        self._fields.append(None if mark.find("{*}ffData") is None else len(self._pieces))
        if (box := mark.find("{*}ffData/{*}checkBox")) is not None:
            states = box.findall("{*}checked") or box.findall("{*}default")
            is_ticked = states and _attribute(states[0], "val") not in ("0", "false", "off")
            self._pieces.append("☒" if is_ticked else "☐")
        if (menu := mark.find("{*}ffData/{*}ddList")) is not None:
            states = menu.findall("{*}result") or menu.findall("{*}default")
            at = int(_attribute(states[0], "val") or 0) if states else 0
            chosen = menu.findall("{*}listEntry")[at : at + 1]
            self._pieces += [_attribute(it, "val") or "" for it in chosen]

    def _imported(self, chunk: Any) -> str:
        """Return the text of a file that Word merges in on opening, as report generators write."""
        part = self._main.related_parts[_attribute(chunk, "id")]
        if part.blob.startswith(b"PK"):
            inner = read_word(part.blob, self._max_size // 2)  # halved, since it may nest
            self.entries += inner.entries
            return inner.text
        text = part.blob.decode("utf-16" if part.blob[:2] == b"\xff\xfe" else "utf-8", "replace")
        if "html" in part.content_type:
            from docsim.io.formats.extraction import visible_text

            return visible_text(text)
        self.entries.append(_digest(part.blob))
        return text if part.content_type == "text/plain" else ""
