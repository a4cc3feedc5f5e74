from collections import Counter

import docsim
from docsim.report.views.evaluation import Confusion
from tests.report.pages import page_of

KINDS = ("right", "wrong", "none")  # of the matrix's cells
PLAIN = {"method": "tfidf", "k": 1, "weights": "uniform"}


def test_the_page_has_the_matrix_and_every_mistake_with_its_neighbours(evaluation, tmp_path):
    page, mistakes = page_of(evaluation, tmp_path), evaluation.mistakes().to_pylist()
    cells = zip(page.texts("td"), page.attributes["td"], strict=True)
    matrix = [int(it) for it, cell in cells if cell.get("class", "").startswith(KINDS)]
    assert matrix == evaluation.confusion.ravel().tolist()
    cards = [it for it in page.texts(".card") if not it.startswith("Labelled")]
    for card, mistake in zip(cards, mistakes, strict=True):
        assert f"{mistake['label']} taken for {mistake['prediction']}" in card
        for row in (mistake, *(mistake["neighbors"] or [])):
            assert row["id"] in card
            assert " ".join(row["text"].split())[:100] in card


def test_many_long_labels_are_cut_down_to_the_most_confused(tmp_path):
    def row(text, label):
        return {"text": f"w{text} " + "&" * 1000, "label": f"{label:03} " + '"' * 200}

    train = [row(label, label) for label in range(150)] * 2
    test = [row(label % 150, label // 150) for label in range(1200)] + [row(149, 148)] * 9
    result = docsim.evaluate(train, test, **PLAIN)
    matrix = Confusion.of(result)
    assert matrix.counts.shape == (24, 25)
    assert matrix.counts[-2, -2] == 9
    sizes = Counter(it["label"] for it in test)
    assert matrix.counts.sum(axis=1).tolist() == [sizes[label] for label in matrix.labels]
    page = page_of(result, tmp_path)
    text = page.texts("main")[0]
    assert "24 most confused of 150 labels" in text
    assert "100 of 150 labels" in text
    assert f"{len(page.texts('.card'))} of 1,201 mistakes" in text


def test_numbers_have_no_matrix(tmp_path):
    train = [{"text": "cheap", "label": 1.5}, {"text": "dear", "label": 349_900.0}]
    result = docsim.evaluate(train, [{"text": "dear", "label": 7.25}], regress=True, **PLAIN)
    page = page_of(result, tmp_path)
    assert page.texts("header") == ["7.25 taken for 349,900"]
    assert not page.texts(".matrix")
    assert "7.25" in result._repr_html_()
