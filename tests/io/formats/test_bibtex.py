"""BibTeX loses no word to a macro, and no parent entry without a warning."""

import warnings
from pathlib import Path

import pytest

import docsim

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

CASES = Path(__file__).parents[2] / "cases"


def test_a_font_keeps_its_words(read):
    titles = read(CASES / "readers" / "macros.bib", text="title").texts
    assert len(titles) == 12
    assert all("WORD" in title and "text" not in title for title in titles)


@pytest.mark.parametrize(
    ("latex", "text"),
    [
        (r"An \enquote{oak} in \ce{H2O}", "An oak in H2O"),
        (r"TNF-{\textalpha} and NF-\textkappa{B}, \upDelta x", "TNF-α and NF-κB, Δ x"),
        (r"p {\textless} 5 \textgreater{} q", "p < 5 > q"),
        (r"\LaTeX{} and \ourtool for \textpilcrow", "LaTeX and ourtool for textpilcrow"),
        (r"{\em Oak}, {\itshape elm} and a{\relax s}h", "Oak, elm and ash"),
        (r"\href{https://example.org}{Oak} on \cite{li2020}", "Oak on li2020"),
        (r"CO\textsubscript{2} \"{o} $\alpha\mytimes b$ oak\\elm", "CO2 ö αmytimes b oak elm"),
    ],
)
def test_an_unknown_macro_leaves_its_argument_sign_or_name(put, read, latex, text):
    assert read(put("a.bib", f"@misc{{a, title = {{{latex}}}}}\n"), text="title").texts == [text]


@pytest.mark.parametrize(
    ("field", "is_warned"),
    [
        *[("crossref={b}", True), ('XDATA = "a, B"', True)],
        *[("crossref={a}", False), ("crossref={elsewhere}", False), ("note={b}", False)],
    ],
)
def test_a_removed_parent_is_named(put, field, is_warned):
    entries = (CASES / "records" / "crossref-parent.bib").read_text()
    result = docsim.dedupe(Path(put("a.bib", entries.replace("crossref={b}", field))))
    assert result.kept.tolist() == [True, False, True]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.write("clean.bib")
    assert any("`xdata`: 'b'. " in str(warning.message) for warning in caught) == is_warned
