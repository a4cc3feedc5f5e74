"""The checks that `make docs` runs on the built site notice what they should."""

import pytest

from manual import checks


def put(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(body, "utf-8")


@pytest.mark.parametrize(
    ("line", "is_missing"),
    [
        ("docsim index", False),
        ("docsim index add --how left", False),
        ("docsim index add --how inner", True),
        ("docsim index add --id", True),
        ("docsim index info", True),
        ("docsim.lsh.Forest.candidates(1: count=None)", False),
        ("docsim.lsh.Forest.candidates(probes=1)", True),
        ("docsim.lsh.Forest.ids", True),
        ("docsim.link()", True),
    ],
)
def test_a_name_counts_only_in_the_article_of_its_own_page(tmp_path, line, is_missing):
    for name, words in {
        "commands/index-add": "--ids --how [left]",
        "commands/dedupe": "--id inner",
        "python/docsim.lsh.Forest-class": "candidates(count)",
    }.items():
        put(tmp_path / f"docs/reference/{name}.html", f"<article>{words}</article><p>ids</p>")
    assert list(checks.omissions(tmp_path, [line])) == [f"The reference lacks {line}"] * is_missing


@pytest.mark.parametrize(
    ("element", "faults"),
    [
        ('<a href="../b.html#here">', 0),
        ('<a href="../b.html#gone">', 1),
        ('<iframe src="b.html">', 1),
        ('<a href="https://example.invalid/">', 0),
        ('<script src="https://example.invalid/a.js"></script>', 1),
        ('<link href="//example.invalid/font.css">', 1),
    ],
)
def test_a_page_may_link_to_the_network_but_not_load_from_it(tmp_path, element, faults):
    put(tmp_path / "b.html", '<p id="here">')
    put(tmp_path / "folder/a.html", element)
    assert len(list(checks.bad_addresses(tmp_path))) == faults
