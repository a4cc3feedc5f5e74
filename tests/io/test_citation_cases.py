"""Citations of different works stay, and copies of one work go, whatever their texts say."""

from pathlib import Path

import pytest

import docsim

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

CASES = Path(__file__).parents[1] / "cases"
TITLE = "Hedgerow age predicts the richness of beetles on lowland farms in three counties"
PAPER = {"TY": "JOUR", "TI": TITLE, "AU": "Quist, Anna", "PY": 2021, "JO": "Farm Ecology"}
DOI = {"DO": "10.5555/fe.1"}
BEETLES = "We trapped beetles along forty hedges, and older ones held more species. " * 3
MOTHS = "Light from streets draws moths away, so fewer lay eggs near villages each summer. " * 3


def ris(*records):
    lines = (f"{tag}  - {it}\n" for one in records for tag, it in (one | {"ER": ""}).items())
    return "".join(lines)


def kept(*paths, **options):
    return int(docsim.dedupe(list(map(Path, paths)), **options).kept.sum())


@pytest.mark.parametrize(
    ("names", "count"),
    [
        *[("records/editions.bib", 2), ("records/thesis.bib", 2), ("records/chapters.bib", 4)],
        *[("records/volumes.bib", 2), ("records/crossref.bib", 4), ("records/generic.ris", 4)],
        *[("records/erratum.ris", 2), ("records/preprint.ris", 2), ("records/page-one.ris", 1)],
        *[("records/embase-doi.ris", 1), ("records/supplement-doi.ris", 2)],
        ("records/article-number.ris records/article-number.nbib", 1),
        ("readers/texttt.bib", 2),
        ("readers/cochrane.csv readers/cochrane-other.ris", 2),
    ],
)
def test_the_cases_also_once_converted_to_ris(names, count):
    result = docsim.dedupe([CASES / name for name in names.split()])
    assert result.kept.sum() == count
    result.write("clean.ris")
    assert kept("clean.ris") == count


def test_an_escaped_doi_is_the_same_key():
    result = docsim.dedupe(CASES / "records" / "embase-doi.ris", key="doi")
    assert result.kept.tolist() == [True, False]
    assert not [it for it in result.summary["warnings"] if "reading RIS" not in it]


def test_a_key_that_joins_two_abstracts_is_warned_of():
    result = docsim.dedupe(CASES / "records" / "supplement-doi.ris", key="doi")
    assert [it for it in result.summary["warnings"] if "reading RIS" not in it]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DOI, {"DO": "10.5555/fe.2"}),
        ({"ET": "2nd"}, {"ET": "Third ed."}),
        ({"TI": f"{TITLE}, 2nd edition"}, {"TI": f"{TITLE}, 3rd edition"}),
        ({"VL": 4}, {"VL": 3, "SP": 11}),
        ({"VL": "II"}, {"VL": "III"}),
        ({"TY": "BOOK", "VL": 1, **DOI}, {"TY": "BOOK", "VL": 2, **DOI}),
        ({"TY": "RPRT", "IS": "TR-7"}, {"TY": "RPRT", "IS": "TR-8"}),
        ({}, {"TY": "THES"}),
        ({}, {"TY": "CPAPER", "JO": "Proceedings of the Farm Meeting"}),
        ({}, {"JO": "bioRxiv"}),
        ({}, {"PY": 2022}),
        ({"VL": 3, "SP": 11}, {"PY": 2019}),
        ({"AB": BEETLES}, {"AB": MOTHS}),
        ({"TI": f"{TITLE}. Part I", **DOI}, {"TI": f"{TITLE}. Part 2", **DOI}),
        *(
            (DOI, {"TI": mark.format(TITLE), **DOI})
            for mark in ("Correction to: {}", "{} (vol 3, pg 11, 2021)", "{} - Reply", "Re: {}")
        ),
        (DOI, {"M3": "Erratum", **DOI}),
        ({"SP": 11, **DOI}, {"SP": 12, **DOI}),
        ({"M3": "Letter", **DOI}, {"M3": "Letter", "AU": "Li, Bo", **DOI}),
        (
            {"TI": "Editorial", "JO": "Journal of Farms"},
            {"TI": "Editorial", "JO": "Journal of Woods"},
        ),
    ],
)
def test_other_works_with_a_like_text_stay(put, first, second):
    path = put("a.ris", ris(PAPER | first, PAPER | second))
    assert kept(path, conflicts="ignore", threshold=0.5) == 1
    assert kept(path, threshold=0.5) == 2


@pytest.mark.parametrize(("issue", "count"), [("2", 1), ("Suppl. 2", 2)])
def test_a_doi_joins_like_titles_unless_it_may_be_a_supplements(put, issue, count):
    place = {"IS": issue, "SP": 11, **DOI}
    short = {"TI": "Hedgerow age and beetles"}
    path = put("a.ris", ris(PAPER | place, PAPER | place | short))
    assert (kept(path), kept(path, conflicts="ignore")) == (count, 2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"ET": "3rd"}, {"ET": "Third ed."}),
        ({"ET": "2021/03/02"}, {"ET": "2020/12/30"}),
        ({"VL": "61 (Suppl. 1)"}, {"VL": "1)"}),
        ({"VL": 3, "SP": 1007, "EP": 1015}, {"VL": 3, "SP": 1007, "EP": 1115}),
        ({"VL": 3}, {"VL": 3, "SP": 11}),
        ({"PY": 2020}, {"VL": 3, "SP": 11}),
        ({"VL": 3, "SP": 1103, "EP": 9}, {"VL": 3, "SP": "1103-1109"}),
        ({"VL": 3, "SP": 11, "AB": BEETLES}, {"VL": 3, "SP": 11, "AB": MOTHS}),
        ({}, {"TY": "GEN"}),
        ({"VL": 3}, {"TY": "CONF", "VL": 3}),
        ({"TY": "CHAP"}, {"TY": "CPAPER"}),
        (DOI, {"TY": "THES", "PY": 2015, "DO": "https://doi.org/10.5555/FE.1"}),
        ({"TI": f"{TITLE}. Part II"}, {"TI": f"{TITLE}: part 2"}),
        (DOI, {"TI": f"{TITLE}.[Erratum appears in Farm Ecol. 2022;4:9].[Erratum", **DOI}),
        ({"TI": "Editorial", "JO": "BMJ"}, {"TI": "Editorial", "JO": "British Medical Journal"}),
    ],
)
def test_spellings_of_one_work_go(put, first, second):
    assert kept(put("a.ris", ris(PAPER | first, PAPER | second))) == 1


def test_kinds_of_work_agree_across_formats(put):
    entry = "@%s{a, title = {%s}, author = {Anna Quist}, year = 2021, journal = {Farm Ecol}}\n"
    medline = f"PMID- 1\nTI  - {TITLE}.\nAU  - Quist A\nDP  - 2021\nTA  - Farm Ecol\n"
    header = "Title,Authors,Year,Source,Volume,Pages,Document Type\n"
    rows = (f"{TITLE},Quist A,2021,Farm Ecol,,,{it}\n" for it in ("Journal Article", "Thesis"))
    paths = [
        put("a.ris", ris(PAPER)),
        put("a.bib", entry % ("article", TITLE) + entry % ("phdthesis", TITLE)),
        put("a.nbib", f"{medline}PT  - Journal Article\nPT  - English Abstract\n"),
        put("a.csv", header + "".join(rows)),
    ]
    assert docsim.dedupe(list(map(Path, paths))).duplicate_of.tolist() == [-1, 0, -1, 0, 0, 2]
