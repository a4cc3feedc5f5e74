"""A valid file for each of our parsers, and reading any bytes as such a file.

The property tests use these. To fuzz with atheris, in an empty folder, and to see slow inputs too:

    python -m tests.parsers NAME -max_total_time=60 -timeout=5
"""

import gzip
import io
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from types import FunctionType

from tests.file_makers import http_response, pdf_file, warc_record

PAGE = (
    b'<!DOCTYPE html><html><meta charset="latin1"><!-- note --><script>f("#a")</script><body>'
    b'<p style="display: none" id=a>caf\xe9 &amp; &#65;<table><tr><td><b>one<p></b></table>'
    b"<![CDATA[ x ]]><![if x]><blockquote>two</blockquote><input value='three'></body></html>"
)
MESSAGE = (
    b"From: A <a@example.org>\nTo: b@example.org\nSubject: Re: [list] =?utf-8?q?caf=C3=A9?=\n"
    b"Date: Mon, 1 Jan 2024 10:00:00 +0100\nMessage-ID: <1@example.org>\nContent-Length: 9\n"
    b'Content-Type: multipart/mixed; boundary="b"\n\n--b\nContent-Type: text/plain; charset=utf-8\n'
    b"\nHi B,\nyes.\n\nOn 1 Jan, 9:00, B wrote:\n> well?\n: so\n-- \nunsubscribe at www.example.org"
    b"\n--b\nContent-Type: text/html\n\n<blockquote>a</blockquote>\n--b\n"
    b"Content-Type: message/rfc822\n\nSubject: s\n\n--- Original Message ---\n--b\n"
    b"Content-Transfer-Encoding: base64\n"
    b"Content-Disposition: attachment; filename*=utf-8''a.bin\n\naGk=\n--b--\n"
)
WORD_BODY = (
    b'<document xmlns:w="w"><body><p><sdt><t>one</t></sdt><sym w:char="41"/><tab/><txbxContent>'
    b'<t>two</t></txbxContent><fldChar w:fldCharType="begin"><ffData><ddList><result w:val="0"/>'
    b'<listEntry w:val="a"/></ddList></ffData></fldChar><fldChar w:fldCharType="end"/></p></body>'
    b"</document>"
)
SHEET = (
    b'<worksheet><sheetData><row r="1"><c r="A1" t="str"><v>text</v></c></row><row r="2">'
    b'<c r="A2" t="str"><v>one two</v></c><c r="B2" t="e"><v>#N/A</v></c></row></sheetData>'
    b"</worksheet>"
)
VALID = {
    "jsonl": b'{"id": 1, "text": "caf\\u00e9 \\"a\\"", "m": {"k": [1.5e3, null]}}\n{"text": "b"}\n',
    "json": b'{"name": "n", "data": [\n{"text": "a b", "k": [true, {}]},\n{"text": "c"}\n]}\n',
    "csv": b'id,text,label\r\n1,"one ""two""\nthree",a\r\n2,caf\xc3\xa9 au lait,b\r\n',
    "txt": b"One line of text.\nAnother, in caf\xc3\xa9.\n\nA third\tline.\n",
    "fasttext": b"__label__a __label__b , one two\n__label__b three four\n",
    "bib": b'% note\n@string{j = "Jour" # "nal"}\n@article{k, title = {A {B} \\"o $x$ \\emph{c}},\n'
    b' author = "Li, M and {C and D}", journal = j, pages = {1--9}, year = 2020, doi = {10.1000/a},'
    b" edition = {2nd}}\n@book(b, title = {Part II: Reply &amp; more}, crossref = {k})\n",
    "ris": b"1.\nTY  - JOUR\nTI  - A <i>title</i>, 2nd edition\n goes on\nAU  - Li M, Wu X\n"
    b"PY  - 2020\nVL  - 3\nSP  - 12\nEP  - 19\nN1  - bibtex_chapter: 2\nM3  - Article\nER  - \n\n",
    "nbib": b"PMID- 1\nTI  - A title\n      goes on\nFAU - Li, M\nDP  - 2020\nPG  - 12-9\n"
    b"LID - 10.1000/a [doi]\nJT  - Journal\n\nPMID- 2\nTI  - Erratum\n",
    "ciw": b"FN Clarivate\nVR 1.0\nPT J\nAU Li, M\n   Wu, X\nTI A title\nPY 2020\nBP 3\nER\n\nEF\n",
    "mbox": (b"From a@example.org Mon Jan  1 10:00:00 2024\n" + MESSAGE + b"\n") * 2,
    "eml": MESSAGE,
    "html": PAGE,
    "warc": warc_record("response", "http://example.org/a", http_response(PAGE))
    + warc_record(
        "response",
        "http://example.org/b",
        http_response(gzip.compress(b"<p>two", mtime=0), "Content-Encoding: gzip"),
    )
    + warc_record("conversion", "http://example.org/c", "three"),
    "markup": b'a<b and <p class="x" hidden>CO<sub>2</sub> &amp; &#x41; <!-- c --><o:p/><?xml a?>',
    "docx": WORD_BODY,
    "xlsx": SHEET,
    "pdf": pdf_file("one two"),
}
"""By extension. Of a Word or Excel file this is the main part, which `packed` puts in a zip."""

LINKS = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'
LINK = '<Relationship Id="a" Target="{}" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/{}"/>'
TYPES = '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"><Default Extension="xml" ContentType="text/xml"/></Types>'  # noqa: E501
PACKAGES = {
    "docx": {"_rels/.rels": LINKS.format(LINK.format("xl/main.xml", "officeDocument"))},
    "xlsx": {
        "_rels/.rels": LINKS.format(LINK.format("xl/workbook.xml", "officeDocument")),
        "xl/workbook.xml": '<workbook xmlns:r="r"><sheets><sheet name="s" r:id="a"/></sheets>'
        "</workbook>",
        "xl/_rels/workbook.xml.rels": LINKS.format(LINK.format("worksheets/s.xml", "worksheet")),
    },
}


def packed(kind, data):
    if kind not in PACKAGES:
        return data
    main = "xl/main.xml" if kind == "docx" else "xl/worksheets/s.xml"
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as package:
        for name, part in {"[Content_Types].xml": TYPES, **PACKAGES[kind], main: data}.items():
            package.writestr(name, part)
    return stream.getvalue()


def texts_of(kind, data, folder):
    """Read bytes as a file of this kind, as a dedupe does. Returns None if it is refused."""
    import pyarrow as pa

    from docsim.errors import DocsimError
    from docsim.io import Corpus
    from docsim.text.markup import find_markup, replace_markup

    if kind == "markup":
        texts = pa.array([data.decode(errors="replace")], pa.large_string())
        return replace_markup(texts, find_markup(texts)).to_pylist()
    path = Path(folder, f"a.{'txt' if kind == 'fasttext' else kind}")
    path.write_bytes(packed(kind, data))
    # A UsageError asks for an option, as when no column holds text.
    with warnings.catch_warnings(action="ignore"), suppress(DocsimError):
        texts = []
        with Corpus(path, {"on_error": "skip"}, threads=1) as corpus:
            for batch in corpus.batches():
                texts += batch.texts.to_pylist()
                if batch.records.source.knows_content:
                    batch.records.each_content()
        return texts
    return None


def fuzz(kind, *options):
    import atheris

    with tempfile.TemporaryDirectory() as folder:
        # Numba cannot compile instrumented code, so the kernels are left as they are.
        parsers = "bibtex citations csv detection extraction jsonl labelled line_check mail mime"
        parsers += " quoting record_files tagged warc_records warc_text"
        names = [f"docsim.io.formats.{name}" for name in parsers.split()]
        texts_of(kind, VALID[kind], folder)
        for module in filter(None, map(sys.modules.get, [*names, "docsim.text.markup"])):
            own = [
                it
                for it in vars(module).values()
                if getattr(it, "__module__", 0) == module.__name__
            ]
            own += [m for it in own if isinstance(it, type) for m in vars(it).values()]
            for it in own:
                if isinstance(it, FunctionType):
                    atheris.instrument_func(it)
        Path(seeds := f"{folder}/seeds").mkdir()
        Path(seeds, "valid").write_bytes(VALID[kind])
        atheris.Setup([kind, seeds, *options], lambda data: texts_of(kind, data, folder))
        atheris.Fuzz()


if __name__ == "__main__":
    fuzz(*sys.argv[1:])
