"""A database's CSV or Excel export holds citations, like its RIS export."""

import csv
import io
from functools import partial
from pathlib import Path

import openpyxl
import pytest

import docsim
from docsim.errors import UsageError
from docsim.io.columns.fields import exported_citation

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

PAPERS = [
    ("Grazing and the regrowth of upland heather. Part I", 2018, 7, 11, "Sheep were kept out."),
    ("Grazing and the regrowth of upland heather. Part II", 2018, 7, 30, "Deer browse more."),
    ("Editorial", 2019, 8, 21, "A good year lies behind us."),
    ("Editorial", 2020, 9, 41, "A hard year lies behind us."),
]
LAYOUTS = {
    "scopus": (
        "Authors|Title|Year|Source title|Volume|Page start|Page end|DOI|Abstract",
        "de Wit A.; Li B.|{title}|{year}|Ecology|{volume}|{page}|99|10.5555/{page}|{abstract}",
    ),
    "zotero": (
        "Publication Year|Author|Title|Publication Title|DOI|Abstract Note|Pages|Volume",
        "{year}|de Wit, Ann; Li, Bo|{title}|Ecology|10.5555/{page}|{abstract}|{page}-99|{volume}",
    ),
    "pubmed": (
        "Title|Authors|Citation|Journal/Book|Publication Year|DOI",
        "{title}|de Wit A, Li B.|Ec. {year} Mar;{volume}(2):{page}-99.|Ecol|{year}|10.5555/{page}",
    ),
    "wos": (
        "AU|TI|SO|AB|PY|VL|BP|EP|DI",
        "de Wit, A; Li, B|{title}|ECOLOGY|{abstract}|{year}|{volume}|{page}|99|10.5555/{page}",
    ),
    "cochrane": (
        "CENTRAL ID|Author(s)|Title|Source|Year|Abstract|Volume|Pages|DOI",
        "CN-1|de Wit A, Li B|{title}|Ecology|{year}|{abstract}|{volume}|{page}-99|10.5555/{page}",
    ),
    "lens": (
        "Title|Date Published|Publication Year|Source|Author/s|Volume|Start Page|End Page|DOI",
        "{title}|2001-02-03|{year}|Ecology|Ann de Wit; Bo Li|{volume}|{page}|99|10.5555/{page}",
    ),
    "ebsco": (
        "title|publicationDate|contributors|source|pageStart|pageEnd|pageCount|volume|doi",
        "{title}.|{year}0301|de Wit, Ann ; Li, Bo|Ecology|{page}|99|7|{volume}|10.5555/{page}",
    ),
    "refworks": (
        "Authors, Primary|Title Primary|Periodical Full|Pub Year|Volume|Start Page|Other Pages|DOI",
        "de Wit,Ann;Li,Bo|{title}|Ecology|{year}|{volume}|{page}|99|10.5555/{page}",
    ),
    "openalex": (
        "doi|display_name|publication_year|primary_location.source.display_name|"
        "authorships.author.display_name|biblio.volume|biblio.first_page|biblio.last_page",
        "https://doi.org/10.5555/{page}|{title}|{year}|Ecology|Ann de Wit¦Bo Li|{volume}|{page}|99",
    ),
    "by hand": (
        "author|title|year|volume|pages|doi",
        "Ann de Wit and Bo Li|{title}|{year}|{volume}|{page}-99|https://doi.org/10.5555/{page}",
    ),
}
RIS = (
    "TY  - JOUR\nTI  - {title}\nAU  - de Wit, A.\nPY  - {year}\nVL  - {volume}\nSP  - {page}\n"
    "DO  - 10.5555/{page}\nER  - \n\n"
)


def filled(template):
    names = ("title", "year", "volume", "page", "abstract")
    return [template.format(**dict(zip(names, paper, strict=True))) for paper in PAPERS]


def table(layout, suffix=".csv"):
    header, template = LAYOUTS[layout]
    rows = [
        [it.replace("¦", "|") for it in line.split("|")] for line in (header, *filled(template))
    ]
    path = Path(layout + suffix)
    if suffix == ".csv":
        csv.writer(text := io.StringIO()).writerows(rows)
        path.write_bytes(text.getvalue().encode("utf-8-sig"))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([int(cell) if cell.isdigit() else cell for cell in row])
        book.save(path)
    return path


@pytest.fixture
def ris(put):
    return Path(put("refs.ris", "".join(filled(RIS))))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_matches_ris_and_can_leave_as_ris(read, ris, layout, suffix):
    path = table(layout, suffix)
    assert read(path, citations=True).texts == read(ris).texts
    assert read(path, citations=True).warned("table of citations")
    result = docsim.dedupe([path, ris])
    assert result.duplicate_of.tolist() == [-1] * 4 + [0, 1, 2, 3]
    assert not result.summary["warnings"]
    result.write("clean.ris")
    written = read("clean.ris", columns=["authors", "pages"])
    assert written.texts == read(ris).texts
    assert written.columns["pages"][0] == "11-99"
    assert written.columns["authors"][0].count(";") == 1


def test_a_table_keeps_its_columns_as_txt():
    docsim.dedupe(table("scopus")).write("clean.txt")
    assert "Sheep were kept out." in Path("clean.txt").read_text()


def test_other_tables_are_no_citations(read):
    read = partial(read, citations=True)
    row = {"title": "On the hill", "author": "Li", "year": 2020, "journal": "Ecology"}
    assert read([row]).texts == ["On the hill"]
    assert read([row | {"body": "The whole of the paper."}]).warned("the whole record")
    with_objects = {"abstract": "A part of the paper.", "author": [{"id": 1}]}
    assert read([row | with_objects]).warned("the whole record")


def test_springers_table_without_pages_holds_citations(put, read):
    header = "Item Title,Publication Title,Book Series Title,Journal Volume,Item DOI,Authors,"
    row = f"{PAPERS[0][0]},Journal of Upland Ecology,,7,10.5555/11,Ann de Wit,2018,Article"
    path = put("springer.csv", f"{header}Publication Year,Content Type\n{row}\n")
    assert read(path, citations=True).texts == [f"{PAPERS[0][0]}\nWit 2018"]


@pytest.mark.parametrize("header", ["title,author,date,source", "Title,Author(s),Date,Pages"])
def test_news_and_books_are_no_citations(header):
    assert not exported_citation({(name,): ["x"] for name in header.split(",")})


def test_only_duplicate_search_composes_a_tables_text():
    rows = [{"title": "On the hill", "author": "Li", "year": 2020, "volume": 3, "pages": "1-9"}]
    index = docsim.Index.build(rows, method="jaccard")
    assert index.texts.to_pylist() == docsim.trim(rows).texts == ["On the hill"]
    assert docsim.dedupe(rows, against=index).similarity.tolist() == [1]


@pytest.mark.parametrize("method", ["jaccard", "tfidf"])
@pytest.mark.parametrize("keep", ["longest", "shortest"])
def test_the_abstract_adds_to_a_citations_length(put, ris, method, keep):
    full = Path(put("full.ris", "".join(filled(RIS.replace("ER ", "AB  - {abstract}\nER ")))))
    for longer in (full, table("zotero")):
        inputs = [ris, longer] if keep == "longest" else [longer, ris]
        result = docsim.dedupe(inputs, keep=keep, method=method, threshold=0.99)
        assert result.kept.tolist() == [False] * 4 + [True] * 4


@pytest.mark.parametrize("key", ["doi", "DOI", "DI"])
def test_a_key_is_found_under_each_databases_name(ris, key):
    result = docsim.dedupe([ris, table("wos"), table("scopus")], text="title", key=key)
    assert result.duplicate_of.tolist() == [-1] * 4 + [0, 1, 2, 3] * 2


@pytest.mark.parametrize("method", ["jaccard", "tfidf", "learned"])
def test_an_input_may_lack_the_key(put, method):
    bare = Path(put("bare.csv", "text\nan oak shelf\n"))
    keyed = Path(put("keyed.csv", "text,sku\nan oak shelf,a\nplum jam,b\nplum jam,c\n"))
    with pytest.warns(docsim.DocsimWarning, match="bare.csv has no column 'sku'"):
        result = docsim.dedupe([bare, keyed], key="sku", method=method)
    assert result.duplicate_of.tolist() == [-1, 0, -1, -1]
    result.write("clean.csv")
    assert Path("clean.csv").read_text().count("\n") == 4
    with pytest.raises(UsageError, match="no column 'skew', and nor has any other input"):
        docsim.dedupe([bare, keyed], key="skew", method=method)
    with pytest.raises(UsageError, match="no column 'sku'"):
        docsim.dedupe([bare, keyed], within="sku", method=method)
