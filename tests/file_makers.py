"""Building archives and documents in memory, and looking at folders."""

import io
import tarfile
import zipfile
from pathlib import Path

import docx

CASES = Path(__file__).parent / "cases"


def tree(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def put_all(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(as_bytes(content))
    return folder


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def make_archive(path, files):
    """`files` is a dictionary, or pairs if names repeat. A name may be a ZipInfo or a TarInfo."""
    pairs = files.items() if isinstance(files, dict) else files
    if path.endswith(".zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in pairs:
                archive.writestr(name, content)
        return path
    compression = {"tar": "", "tgz": "gz"}.get(suffix := path.rpartition(".")[2], suffix)
    with tarfile.open(path, f"w:{compression}") as archive:
        for name, content in pairs:
            entry = tarfile.TarInfo(name) if isinstance(name, str) else name
            entry.size = len(as_bytes(content))
            archive.addfile(entry, io.BytesIO(as_bytes(content)))
    return path


def word_file(*paragraphs, table=()):
    document = docx.Document()
    for paragraph in paragraphs:
        document.add_paragraph(paragraph)
    if table:
        for cell, text in zip(document.add_table(1, len(table)).rows[0].cells, table, strict=True):
            cell.text = text
    document.save(stream := io.BytesIO())
    return stream.getvalue()


def pdf_file(*lines, scan=None, page_keys="", catalog_keys="", more=()):
    """One page of text. `scan` is the grey, from 0 to 255, of an image that covers the page.

    `more` are further objects, numbered from 7, for the page's and the catalog's keys to name.
    """
    image = b"q 612 0 0 792 0 0 cm /Scan Do Q " * (scan is not None)
    text = b"".join(b"(%s) Tj T* " % line.encode() for line in lines)
    page = image + b"BT /F 9 Tf 12 TL 40 750 Td " + text + b"ET"
    objects = [
        b"<</Type/Catalog/Pages 2 0 R%s>>" % catalog_keys.encode(),
        b"<</Type/Pages/Kids[3 0 R]/Count 1>>",
        b"<</Type/Page/Parent 2 0 R/MediaBox[0 0 612 792]/Contents 4 0 R"
        b"/Resources<</Font<</F 5 0 R>>/XObject<</Scan 6 0 R>>>>%s>>" % page_keys.encode(),
        b"<</Length %d>>\nstream\n%s\nendstream" % (len(page), page),
        b"<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
        b"<</Subtype/Image/Width 1/Height 1/ColorSpace/DeviceGray/BitsPerComponent 8/Length 1>>"
        b"\nstream\n%c\nendstream" % (scan or 0),
        *map(as_bytes, more),
    ]
    data, places = b"%PDF-1.4\n", b""
    for number, body in enumerate(objects, 1):
        places += b"%010d 00000 n \n" % len(data)
        data += b"%d 0 obj\n%s\nendobj\n" % (number, body)
    size = len(objects) + 1
    trailer = b"trailer\n<</Size %d/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF\n" % (size, len(data))
    return data + b"xref\n0 %d\n0000000000 65535 f \n" % size + places + trailer


def warc_record(kind, url, block, *, id=None, version="1.0", **headers):
    """A record as the standard spells it. `headers` are named without `WARC-`."""
    block = as_bytes(block)
    fields = {"Type": kind, "Record-ID": f"<urn:x:{id or url}>", "Date": "2031-01-01T00:00:00Z"}
    fields |= {"Target-URI": url} if url else {}
    fields |= {name.replace("_", "-"): value for name, value in headers.items()}
    lines = [f"{'WARC-' * (it != 'Content-Type')}{it}: {value}" for it, value in fields.items()]
    head = "\r\n".join([f"WARC/{version}", *lines, f"Content-Length: {len(block)}", "", ""])
    return head.encode() + block + b"\r\n\r\n"


def http_response(body, *headers, status="200 OK", type="text/html"):
    lines = [f"HTTP/1.1 {status}", *[f"Content-Type: {type}"] * bool(type), *headers, "", ""]
    return "\r\n".join(lines).encode() + as_bytes(body)
