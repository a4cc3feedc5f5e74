"""What is filled into a PDF or Word file keeps it apart, however long its printed text is."""

import io
import random

import docx
import pytest
from docx.opc.constants import RELATIONSHIP_TYPE
from docx.opc.packuri import PackURI
from docx.opc.part import Part
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls

from tests.file_makers import pdf_file, put_all, tree, word_file

WORDS = [f"clause{number}" for number in range(3000)]
PRINTED = [" ".join(random.Random(line).choices(WORDS, k=9)) for line in range(55)]
WIDGET = "/Subtype/Widget/Rect[9 9 99 29]"


def stream(text):
    return f"<</Length {len(text)}>>\nstream\n{text}\nendstream"


def annotated(*objects, form="/Fields[7 0 R]", more=""):
    catalog = f"/AcroForm<<{form}>>" * bool(form) + more
    return pdf_file(*PRINTED, page_keys="/Annots[7 0 R]", catalog_keys=catalog, more=objects)


PDFS = {
    "text": lambda it: annotated(f"<<{WIDGET}/FT/Tx/T(sum)/V({it})>>"),
    "inherited": lambda it: annotated(
        f"<<{WIDGET}/Parent 8 0 R>>",
        f"<</FT/Tx/T(sum)/V({it})/Kids[7 0 R]>>",
        form="/Fields[8 0 R]",
    ),
    "no form": lambda it: annotated(f"<<{WIDGET}/FT/Tx/T(sum)/V({it})>>", form=""),
    "box": lambda it: annotated(f"<<{WIDGET}/FT/Btn/T(ok)/AS/{'Off' if it == 412 else 'Yes'}>>"),
    "list": lambda it: annotated(
        f"<<{WIDGET}/FT/Ch/Ff 2097152/T(n)/Opt[(1)(412)(413)]/V[(1)({it})]>>"
    ),
    "comment": lambda it: annotated(f"<</Subtype/FreeText/Rect[9 9 99 29]/Contents({it})>>"),
    "ink": lambda it: annotated(f"<</Subtype/Ink/Rect[{it} 9 500 29]>>"),
    "xfa": lambda it: annotated(
        "null",
        stream(f"<xfa:datasets><xfa:data><sum\n>{it}</sum\n></xfa:data></xfa:datasets>"),
        form="/Fields[]/XFA[(datasets) 8 0 R]",
    ),
    "attachment": lambda it: annotated(
        "null",
        stream(str(it)),
        more="/Names<</EmbeddedFiles<</Names[(a)<</F(a)/EF<</F 8 0 R>>>>]>>>>",
    ),
}


def run(text):
    return f"<w:r><w:t>{text}</w:t></w:r>"


def field(kind, result=""):
    return (
        f'<w:r><w:fldChar w:fldCharType="begin"><w:ffData>{kind}</w:ffData></w:fldChar></w:r>'
        f'{result}<w:r><w:fldChar w:fldCharType="end"/></w:r>'
    )


def word(xml="", part=None, text=None, printed=PRINTED):
    document = docx.Document(io.BytesIO(word_file(*printed)))
    if part:
        blob = f"<w:x {nsdecls('w')}><w:p>{run(text)}</w:p></w:x>".encode()
        added = Part(PackURI("/word/added.xml"), "text/html", blob, document.part.package)
        xml = xml.format(document.part.relate_to(added, getattr(RELATIONSHIP_TYPE, part)))
    document.element.body.insert(0, parse_xml(f"<w:p {nsdecls('w', 'r')}>{xml}</w:p>"))
    document.save(saved := io.BytesIO())
    return saved.getvalue()


WORD_FILES = {
    "control": lambda it: word(f"<w:sdt><w:sdtContent>{run(it)}</w:sdtContent></w:sdt>"),
    "text": lambda it: word(field("<w:textInput/>", run(it))),
    "box": lambda it: word(field(f'<w:checkBox><w:checked w:val="{it % 2}"/></w:checkBox>')),
    "menu": lambda it: word(
        field(
            f'<w:ddList><w:result w:val="{it % 2}"/>'
            '<w:listEntry w:val="oak"/><w:listEntry w:val="elm"/></w:ddList>'
        )
    ),
    "text box": lambda it: word(f"<w:txbxContent><w:p>{run(it)}</w:p></w:txbxContent>"),
    **{
        part: lambda it, part=part: word(part=part, text=it)
        for part in ("HEADER", "FOOTER", "FOOTNOTES", "ENDNOTES", "COMMENTS", "PACKAGE")
    },
}


@pytest.mark.parametrize(
    ("suffix", "make"),
    [
        pytest.param(suffix, make, id=f"{suffix} {name}")
        for suffix, makers in (("pdf", PDFS), ("docx", WORD_FILES))
        for name, make in makers.items()
    ],
)
def test_one_other_value_keeps_a_long_document(cli, suffix, make):
    put_all("in", {f"{n}.{suffix}": make(value) for n, value in enumerate([412, 413, 412])})
    cli("dedupe", "in", "-o", "out")
    assert sorted(tree("out")) == [f"0.{suffix}", f"1.{suffix}"]


def test_a_blank_form_displaces_no_filled_one(cli):
    blank = {"a.txt": "\n".join(PRINTED), "b.pdf": PDFS["text"](""), "c.docx": word()}
    put_all("in", blank | {"d.pdf": PDFS["text"](412)})
    cli("dedupe", "in", "-o", "out")
    assert sorted(tree("out")) == ["a.txt", "d.pdf"]
    cli("dedupe", "in", "-o", "loose", "--conflicts", "ignore")
    assert list(tree("loose")) == ["a.txt"]


def test_links_and_tables_of_contents_are_not_filled_in(cli):
    generated = "<w:sdt><w:sdtPr><w:docPartObj/></w:sdtPr><w:sdtContent>{}</w:sdtContent></w:sdt>"
    files = {f"{page}.docx": word(generated.format(run(page))) for page in (1, 2)}
    cli("dedupe", put_all("in", files | {"a.pdf": annotated("<</Subtype/Link>>")}), "-o", "out")
    assert list(tree("out")) == ["1.docx"]


def test_a_long_footer_does_not_join_short_letters(cli):
    footer = " ".join(PRINTED)
    letters = {"a.docx": "Your claim is refused", "b.docx": "We will call on Monday"}
    files = {name: word("", "FOOTER", footer, [body]) for name, body in letters.items()}
    cli("dedupe", put_all("in", files), "-o", "out")
    assert tree("out") == files


def test_notes_and_imported_parts_are_text(put, read):
    assert read(put("a.docx", word("", "FOOTNOTES", "elm", ["oak"]))).texts == ["oak\nelm"]
    imported = word('<w:altChunk r:id="{}"/>', "A_F_CHUNK", "elm", ["oak"])
    assert read(put("a.docx", imported)).texts == ["elm\noak"]
