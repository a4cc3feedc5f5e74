"""Finding a row, a passage or a mistake in a page, in a real browser."""

import random
from collections import Counter

import pytest

import docsim
from docsim.explain.passages import find_verbatim_passages
from docsim.report.views import trim
from tests.report.test_browser import SHOWN, removed_ids
from tests.texts import words

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


@pytest.fixture
def show(visit, tmp_path):
    def open_report(result):
        result.save_report(tmp_path / "report.html")
        return visit(tmp_path / "report.html")

    return open_report


def highlighted(page):
    visible = "[...CSS.highlights.get('found')].filter((it) => it.getClientRects().length)"
    return page.evaluate(f"{visible}.map(String)")


def test_long_ids_exact_ids_and_folded_words_are_found(show):
    url = f"https://example.org/{'long/' * 30}"
    rows = [
        {"id": f"{url}{end}", "text": f"{words(0, 200)} Ｋïte {words(200, 400)}"} for end in "ab"
    ]
    rows += [{"id": str(row), "text": "room 777"} for row in range(740, 780)]
    page = show(docsim.dedupe(rows))
    page.fill("#filter", f"{url}b")
    assert removed_ids(page) == highlighted(page) == [f"{url}b"]
    page.fill("#filter", "777")
    assert removed_ids(page)[:2] == ["777", "741"]
    page.fill("#filter", "kïte")
    assert highlighted(page) == ["Ｋïte"] * 2
    assert "Ｋïte" in page.inner_text(f"{SHOWN} .second .text")
    page.fill("#filter", "")
    assert (page.locator("details[open]").count(), removed_ids(page)[1]) == (0, "741")


@pytest.mark.parametrize("method", ["exact", "jaccard"])
def test_a_difference_that_the_text_rules_ignore_is_marked(show, method):
    page = show(docsim.dedupe([f"if a {sign} b then stop" for sign in "<>"], method=method))
    assert page.locator(f"{SHOWN} mark").all_text_contents() == ["<", ">"]
    assert "not identical" in page.inner_text(f"{SHOWN} header")


def test_unequal_texts_always_have_a_marked_character():
    chance = random.Random(0)
    for _ in range(300):
        parts = chance.choices(
            ["a b c ", "d e f ", "A", "<", " ", "字", "\n"], k=chance.randrange(6)
        )
        texts = "".join(parts), "".join(chance.sample(parts, len(parts))[chance.randrange(2) :])
        found = find_verbatim_passages(*texts)
        assert (
            tuple("".join(a[i:j] for i, j, _ in own) for a, own in zip(texts, found, strict=True))
            == texts
        )
        assert all(it.shared for own in found for it in own) == (texts[0] == texts[1])


def test_each_reference_in_a_row_leads_to_its_passage(show):
    questions = [words(0, 20, letter) for letter in "abc"]
    against = [{"id": f"q{at}", "text": it} for at, it in enumerate([*questions, questions[1]])]
    rows = [{"id": "leak", "text": f" {words(0, 90)} ".join(questions)}]
    page = show(docsim.dedupe(rows, against=against, method="containment"))

    def marks():
        return [it.strip() for it in page.locator(f"{SHOWN} .second mark").all_text_contents()]

    assert marks() == questions
    page.get_by_role("button", name="holds 4 references").click()
    assert removed_ids(page) == ["leak"] * 4
    for reference in against:
        page.get_by_title(f"Reference {reference['id']}").press("Enter")
        assert (removed_ids(page), marks()) == (["leak"], [reference["text"]])


def test_a_listed_document_shows_all_its_cuts_and_an_unlisted_one_is_named(show, monkeypatch):
    monkeypatch.setattr(trim, "CARD_BYTES", 12_000)
    texts = [
        " ".join(f"own{row}x{at} {words(0, 5, f'p{at}x')}" for at in range(1 + row % 4))
        for row in range(30)
    ]
    result = docsim.trim(
        [{"id": f"d{row}", "text": it} for row, it in enumerate(texts)], unit="words:5"
    )
    page, cuts = show(result), Counter(result.to_arrow()["id"].to_pylist())
    id, shown = "it.querySelector('.name').textContent", "it.querySelectorAll('.second').length"
    count = f"(cards) => cards.map((it) => [{id}, {shown}])"
    listed = dict(page.locator(".card").evaluate_all(count))
    assert set() < listed.items() < cuts.items()
    page.fill("#filter", min(cuts.keys() - listed.keys()))
    assert "not listed" in page.inner_text("#status")
    page.fill("#filter", min(listed))
    assert "not listed" not in page.inner_text("#status")
    page.fill("#filter", "d99")
    assert "No listed row has this id" in page.inner_text("#status")


def test_passages_are_counted_wherever_their_cuts_start(show):
    passage, quotes = words(0, 9, "s"), [words(0, 6, f"q{at}x") for at in range(5)]
    texts = [
        passage,
        *(f"{it} {passage} own{at}x{again}" for again in "ab" for at, it in enumerate(quotes)),
    ]
    page = show(docsim.trim(texts, unit="words:5"))
    assert page.locator("td").all_text_contents() == ["10", "0", passage]


def test_the_counts_of_lines_are_those_of_a_counter():
    chance = random.Random(1)
    texts = ["\n".join(f"line{it}" for it in chance.sample(range(15), 4)) for _ in range(60)]
    counts = Counter(line for text in texts for line in text.split())
    commonest = docsim.trim(texts, unit="line")._examples.commonest
    assert {it.passage.strip(): count + 1 for it, count in commonest} == counts


def test_confusions_are_ranked_suspects_listed_and_no_column_hidden(show):
    def row(topic, label, number):
        text, name = f"{words(0, 8, f't{topic}x')} {words(0, 3, f'u{number}x')}", "category_" * 8
        return {"id": f"{'folder/' * 9}{number}", "text": text, "label": f"{label}{name}"}

    train = [row(at % 26, (at + (at < 26)) % 26, at) for at in range(26 * 12)]
    test = [row(at, at, at) for at in range(26)] * 2 + [row(0, 0, 0)] * 1200
    test += [row(3, 4, 0)] * 2 + [row(1, 2, 0)] * 3
    result = docsim.evaluate(train, test, method="tfidf", k=7, weights="uniform")
    page = show(result)
    assert page.locator(".confusions td:last-child").all_text_contents() == ["3", "2"]
    assert page.get_by_title("1,202").inner_text() == "1.2k"
    assert page.viewport_size["width"] == 1280
    hidden = "(all) => all.filter((it) => it.scrollWidth > it.clientWidth).length"
    assert page.locator("html, .scrolling").evaluate_all(hidden) == 0
    page.get_by_role("button", name="likely wrong").click()
    ids = page.locator('.card[data-tab="suspects"] .own .name').all_text_contents()
    assert ids == result.suspects()["id"].to_pylist()
    assert len(ids) == 26
    page.locator(".confusions button").first.click()
    assert page.inner_text(f"{SHOWN} header").startswith("2category")
