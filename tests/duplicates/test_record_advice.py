"""The safety net on records: listings, mail and citations."""

from pathlib import Path

import pytest

import docsim

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

SOCKS = "Merino wool hiking socks for men"
MAIL = "From: {}@example.org\nDate: {} Jan 2024 10:00 +0000\nSubject: Re: lunch\n\nThanks!\n"
SENT = [("ann", 1), ("bo", 1), ("ann", 2), ("ann", 1)]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(documents, kind, **options):
    """The one warning of a run, and what stays once its advice is taken."""
    (warning,) = docsim.dedupe(documents, **options).summary["warnings"]
    assert warning["kind"] == kind
    result = docsim.dedupe(documents, **options | warning["options"])
    assert not result.summary["warnings"]
    return warning, result.kept.tolist()


def stay(documents):
    """What a run with no options keeps. It needs no warning."""
    result = docsim.dedupe(documents)
    assert not result.summary["warnings"]
    return result.kept.tolist()


def citations(*records):
    record = "TY  - JOUR\nTI  - {}\nAU  - Li, B.\nPY  - 2020\nDO  - {}\n{}ER  - \n"
    Path("refs.ris").write_text("".join(record.format(*it, "") for it in records))
    return Path("refs.ris")


@pytest.mark.parametrize("method", ["jaccard", "learned"])
@pytest.mark.parametrize("name", ["title", "Street", "Verwendungszweck"])
def test_records_that_differ_in_a_short_value(name, method):
    rows = [{name: SOCKS, "fit": fit, "shop": "x"} for fit in ("M", "L", "M ")]
    assert docsim.dedupe(rows, method=method).kept.tolist() == [True, True, False]
    warning, kept = follow(rows, "columns", method=method, text=name)
    assert (warning["columns"], warning["rows"], kept) == (["fit"], 1, [True, True, False])


@pytest.mark.parametrize(
    ("name", "column", "values", "options"),
    [
        ("text", "size", "ML", {}),
        ("tweet_text", "size", "ML", {}),
        ("reviewText", "size", "ML", {}),
        ("title", "productId", "ML", {}),
        ("title", "created_at", "ML", {}),
        ("title", "view_count", (9, 2), {}),
        ("title", "n", (1, 2), {}),
        ("title", "size", ("M", None), {}),
        ("title", "price", (9, 2), {"keep": "min:price"}),
    ],
)
def test_values_that_copies_differ_in_raise_no_warning(name, column, values, options):
    result = docsim.dedupe([{name: SOCKS, column: value} for value in values], **options)
    assert (result.summary["removed"], result.summary["warnings"]) == (1, [])


@pytest.mark.parametrize("path", ["box.mbox", "mail"])
def test_mail_from_another_sender_or_day(path):
    messages = [MAIL.format(*sent) for sent in SENT]
    Path("box.mbox").write_text(
        "".join(f"From a Mon Jan  1 09:00:00 2024\n{m}\n" for m in messages)
    )
    Path("mail").mkdir()
    for number, message in enumerate(messages):
        Path(f"mail/{number}.eml").write_text(message)
    assert stay(path) == [True, True, True, False]


def test_citations_with_other_dois():
    title = "Grazing and the regrowth of upland heather. Part I"
    refs = citations((title, "10.5555/a"), (title + "I", "10.5555/b"), (title, "10.5555/A"))
    assert stay(refs) == [True, True, False]
    assert follow(refs, "columns", text="title")[1] == [True, True, False]


def test_chapters_with_the_doi_of_their_book():
    titles = ["Soil moisture and wheat yield in dry years", "Night shifts among junior doctors"]
    refs = citations(*((title, "10.5555/book") for title in (*titles, titles[0] + " [review]")))
    warning, kept = follow(refs, "key", key="doi")
    assert (warning["rows"], kept) == (1, [True, True, False])
    assert not docsim.dedupe(refs, key="doi", decisions=[(0, 1, True)]).summary["warnings"]


def test_a_citations_composed_text_is_no_other_column():
    record = (
        "TY  - JOUR\nTI  - Soil moisture and wheat yield in dry years\nAU  - Li, B.\n{}ER  - \n"
    )
    Path("refs.ris").write_text(record.format("SP  - 5\n") + record.format(""))
    for options in ({"method": "learned"}, {"text": "title"}):
        summary = docsim.dedupe("refs.ris", **options).summary
        assert (summary["removed"], summary["warnings"]) == (1, [])


@pytest.mark.parametrize("ending", [" Part II", ""])
def test_citations_with_other_abstracts(ending):
    paper = {"title": "Grazing and the regrowth of upland heather", "authors": "Li, B."}
    paper |= {"year": 2020, "journal": "Ecology"}
    sheep = "Sheep were kept out of twelve plots for a decade."
    rows = [
        paper | {"abstract": sheep},
        paper | {"abstract": "Deer browse more, which matters to managers."},
    ]
    rows[1]["title"] += ending
    assert stay(rows) == [True, True]
    for abstract in ("[No abstract available]", f"Background: {sheep} Copyright the publisher."):
        rows[1]["abstract"] = abstract
        summary = docsim.dedupe(rows).summary
        assert (summary["removed"], summary["warnings"]) == (1, [])
