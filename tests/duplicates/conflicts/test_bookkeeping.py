"""Which columns keep two rows apart, and which only describe a text or say where it came from."""

import csv
import random

import pytest

import docsim
from tests.texts import some_words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

LONG, OTHER = (some_words(random.Random(seed), 90).capitalize() + "." for seed in (0, 1))
SHORT = "The ferry leaves the harbour at dawn"


def two_rows(shared, differing):
    return [shared | {name: pair[at] for name, pair in differing.items()} for at in (0, 1)]


@pytest.fixture(params=["csv", "jsonl"])
def dedupe(request, tmp_path):
    def run(rows, **options):
        path = tmp_path / f"rows.{request.param}"
        if request.param == "jsonl":
            return docsim.dedupe(write_jsonl(path, rows), **options)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        return docsim.dedupe(path, header=True, **options)

    return run


@pytest.mark.parametrize(
    ("shared", "differing"),
    [
        ({"Kontext": LONG}, {"Frage": ("Wo entspringt die Aller", "Wo endet die Aller")}),
        ({"контекст": LONG}, {"вопрос": ("Где исток реки", "Куда впадает река")}),
        ({"文章": LONG}, {"问题": ("这条河的源头在哪里", "这条河最后流到哪里")}),
        ({"지문": LONG}, {"질문": ("강은 어디에서 시작합니까", "강은 어디로 흐릅니까")}),
        ({"positive": LONG, "negative": OTHER}, {"anchor": ("river length", "tide tables")}),
        ({"description": LONG}, {"product_name": ("Kettle K2", "Toaster T9")}),
        ({"question": LONG, "opa": "Iron"}, {"opb": ("Zinc", "Neon")}),
        ({"pregunta": LONG, "opcion_1": "Oro", "opcion_2": "Plata"}, {"clave": ("A", "B")}),
        ({"relation": "treats", "target": "mild tension headache"}, {"source": ("tea", "rest")}),
        ({"caption": SHORT}, {"url": ("https://example.org/1", "https://example.org/2")}),
        ({"question": SHORT, "answer": "Hold the button."}, {"model": ("X100", "Z900")}),
        ({"prompt": LONG, "response": "Yes"}, {"score": (1, 5)}),
        ({"output": "Yes"}, {"instruction": (f"{LONG} Is it wet?", f"{LONG} Is it dry?")}),
        ({"rejected": LONG}, {"chosen": (f"{LONG} Ask a vet first.", f"{LONG} Try boiled rice.")}),
    ],
    ids=lambda columns: "+".join(columns),
)
def test_content_under_any_name_keeps_both_rows(dedupe, shared, differing):
    rows = two_rows(shared, differing)
    assert dedupe([*rows, rows[1]]).duplicate_of.tolist() == [-1, -1, 1]


@pytest.mark.parametrize(
    "name", ["source_dataset", "dataset_name", "generator", "qid", "prompt_tokens", "date_added"]
)
def test_provenance_does_not(dedupe, name):
    rows = two_rows({"instruction": SHORT, "output": "It does."}, {name: (17, 45)})
    assert dedupe(rows).duplicate_of.tolist() == [-1, 0]


@pytest.mark.parametrize("name", ["reviews", "email_body", "clean_text", "commentText"])
def test_more_names_of_a_whole_document(dedupe, name):
    result = dedupe(two_rows({name: SHORT}, {"user": ("Ada", "Bo")}))
    assert (result.summary["conflicts"], result.summary["removed"]) == ("ignore", 1)


def test_a_long_text_outweighs_a_description_with_a_warning(dedupe):
    differing = {"salary": ("£30,000 a year", "£34,000 a year"), "town": ("New York, NY", "Leeds")}
    rows = two_rows({"title": "Harbour pilot", "description": LONG, "grade": "B"}, differing)
    result = dedupe(rows)
    (warning,) = result.summary["warnings"]
    assert (result.summary["removed"], warning["kind"]) == (1, "details")
    assert warning["options"] == {"within": ["salary", "town"]}
    assert dedupe(rows, **warning["options"]).kept.all()
    assert dedupe([rows[0], rows[0]]).summary["warnings"] == []


@pytest.mark.parametrize(("others", "removed"), [(0, 0), (40, 24)])
def test_texts_that_most_rows_share_are_passages_and_outweigh_nothing(dedupe, others, removed):
    chance = random.Random(2)
    texts = [some_words(chance, 60) for _ in range(12 + others)]
    rows = [{"essay": text, "trait": it} for text in texts[:12] for it in ("Tone", "Form", "Wit")]
    rows += [{"essay": text, "trait": "Tone"} for text in texts[12:]]
    assert dedupe(rows).summary["removed"] == removed
    assert len(docsim.pairs(rows)) == removed * 3 // 2


def test_orders_of_a_few_products_differ_in_their_customer(dedupe):
    rows = [
        {"order_id": at, "customer_id": 7 * at + 500, "description": f"{SHORT} {'AB'[at % 2]}"}
        for at in range(30)
    ]
    assert dedupe([*rows, rows[3] | {"order_id": 99}]).duplicate_of.tolist() == [-1] * 30 + [3]


def test_an_item_without_words_is_known_by_its_id():
    def items(**more):
        return [{"title": SHORT, "items": [{"id": it, "count": 1, **more}]} for it in ("s1", "s2")]

    assert docsim.dedupe(items()).kept.tolist() == [True, True]
    assert docsim.dedupe(items(note="Fragile")).kept.tolist() == [True, False]


@pytest.mark.parametrize(
    ("key", "values", "kept"),
    [
        ("title", [f"{SHORT} with type {it} diabetes" for it in (1, 2)], 2),
        ("version", ["3.3.0", "2.1.0"], 2),
        ("zorp", ["Upland heather", "Lowland beetles"], 2),
        ("file", ["a.pdf", "b.pdf"], 1),
        ("date-added", ["2020-01-05", "2023-11-30"], 1),
    ],
)
def test_the_keys_of_a_bibtex_entry(tmp_path, key, values, kept):
    def entry(at):
        fields = {"title": SHORT, "author": "Quist, Anna", "year": 2020, key: values[at]}
        return f"@misc{{k{at}, {', '.join(f'{k} = {{{it}}}' for k, it in fields.items())}}}\n"

    (path := tmp_path / "a.bib").write_text(entry(0) + entry(1))
    assert docsim.dedupe(path).summary["kept"] == kept


@pytest.mark.parametrize(("body", "kept"), [("Take care with links.\n\nSee you.", 1), ("No.", 2)])
def test_a_banner_does_not_hide_a_copy_with_one_message_id(tmp_path, body, kept):
    head = "From a@example.org Mon Jan  1 10:00:00 2024\nSubject: Hi\nMessage-ID: <1@example.org>"
    (path := tmp_path / "a.mbox").write_text(f"{head}\n\nSee you.\n\n{head}\n\n{body}\n\n")
    assert docsim.dedupe(path).summary["kept"] == kept


@pytest.mark.parametrize(("totals", "kept"), [((12, 12), 1), ((12, 85), 2)])
def test_long_receipts_differ_in_a_number(tmp_path, totals, kept):
    head = "From shop@example.org Mon Jan  1 10:00:00 2024\nSubject: Your receipt\nMessage-ID:"
    bodies = (f"{LONG}\nTotal: {total}\n{OTHER}" for total in totals)
    messages = (f"{head} <{at}@example.org>\n\n{body}\n\n" for at, body in enumerate(bodies))
    (path := tmp_path / "a.mbox").write_text("".join(messages))
    assert docsim.dedupe(path).summary["kept"] == kept
