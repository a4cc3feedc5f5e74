"""The safety net speaks up when removals look wrong, is quiet otherwise, and its advice works."""

import gzip
import io
import json
import random
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import docsim
from docsim.duplicates.safety import checks
from docsim.io import Corpus

CASES = Path(__file__).parent.parent / "cases"
TEMPLATE, QA = CASES / "template.jsonl", CASES / "qa_text.jsonl"
REFERENCES = CASES.parent.parent / "corpora" / "references.csv"
pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def rows_of(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def write_rows(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return Path(path)


def prose(rng, words):
    return " ".join("".join(rng.choices("abcdefghiklmnoprstuw", k=6)) for _ in range(words))


def found(documents, **options):
    return {w["kind"]: w for w in docsim.dedupe(documents, **options).summary["warnings"]}


def invoices(count):
    text = "Invoice {} over {} euros is due. " + prose(random.Random(0), 40)
    return [text.format(1000 + row, 7 * row) for row in range(count)]


def test_other_prose_columns_are_named_with_an_example_and_a_remedy():
    with pytest.warns(docsim.DocsimWarning, match="use conflicts='check'"):
        result = docsim.dedupe(QA)
    (warning,) = result.summary["warnings"]
    assert result.summary["removed"] == 2
    assert (warning["kind"], warning["rows"], warning["sample"]) == ("columns", 2, None)
    assert warning["columns"] == ["question", "answer"]
    assert warning["example"] == {
        "id": 1,
        "duplicate_of": 0,
        "removed": "Give me a recipe for lentil soup.",
        "kept": "Why is the sky blue on clear days?",
    }


@pytest.mark.parametrize("method", ["jaccard", "bow"])
@pytest.mark.parametrize("kind", ["columns", "label", "template", "numbers"])
def test_the_advice_works_as_typed(cli, kind, method):
    long = prose(random.Random(1), 300)
    rows, stay = {
        "columns": ([{"text": long, "the title": f"On the {w} of it"} for w in "abca"], 3),
        "label": ([{"text": long, "label": label} for label in ("yes", "no", "yes")], 2),
        "template": (rows_of(TEMPLATE), 3),
        "numbers": ([{"text": text} for text in invoices(5) * 2], 5),
    }[kind]
    command = ["dedupe", write_rows("in.jsonl", rows), "--method", method, "--json"]
    first = cli(*command)
    (warning,) = json.loads(first.stdout)["warnings"]
    assert warning["kind"] == kind
    assert f"Warning: {warning['message']}" in first.stderr
    advice = warning["message"].rpartition(", use ")[2].removesuffix(".")
    again = json.loads(cli(*command, *shlex.split(advice)).stdout)
    assert (again["kept"], again["warnings"]) == (stay, [])


@pytest.mark.parametrize("labels", [(1, -1), ([1, 2], [1, 3])])
def test_labels_of_any_kind_are_kept_apart_by_within(labels):
    rows = [{"text": "a b c", "label": label, "site": 1} for label in labels]
    warning = found(rows, within="site")["label"]
    assert warning["options"] == {"within": ["site", "label"]}
    assert docsim.dedupe(rows, **warning["options"]).kept.all()


def test_files_in_other_folders_are_said_to_lie_there(tmp_path):
    for folder in ("current", "old"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "note.txt").write_text("The boiler is due for a service.")
    (warning,) = found(tmp_path).values()
    assert (warning["kind"], warning["options"]) == ("folder", {"within": ["label"]})
    assert "lies in another sub-folder" in warning["message"]
    assert docsim.dedupe(tmp_path, **warning["options"]).kept.all()


def test_within_is_not_advised_where_an_input_lacks_the_column(tmp_path):
    labelled = write_rows(
        tmp_path / "a.jsonl", [{"text": "a b c", "label": label} for label in "xy"]
    )
    warning = found([labelled, write_rows(tmp_path / "b.jsonl", [{"text": "d e f"}])])["label"]
    assert warning["options"] == {}
    assert "--clusters" in warning["message"]


def test_the_learned_method_says_which_removals_it_is_unsure_of():
    options = {"text": "citation", "method": "learned"}
    result = docsim.dedupe(REFERENCES, **options, threshold=0.3)
    (warning,) = result.summary["warnings"]
    assert (warning["kind"], warning["rows"]) == ("unsure", sum(result.similarity < 0.7))
    assert warning["example"]["id"] == "r32"
    surer = docsim.dedupe(REFERENCES, **options, **warning["options"])
    assert surer.summary["removed"] == result.summary["removed"] - warning["rows"] > 0
    assert not surer.summary["warnings"]


@pytest.mark.parametrize("name", ["doi", "DOI"])
def test_a_doi_counts_in_a_table_that_has_no_other_field_of_a_citation(name):
    text = prose(random.Random(0), 30)
    rows = [{"text": f"{text} {part}", name: f"10.1000/{part}"} for part in ("one", "two")]
    warning = found(rows)["columns"]
    assert docsim.dedupe(rows, **warning["options"]).kept.all()


def test_two_slots_of_one_word_each_are_a_template():
    notice = (
        "Dear customer, your order of one {} has left our warehouse and will reach you in {} "
        "within three working days. Thank you for shopping with us."
    )
    goods, towns = "kettle lamp chair desk rug vase", "Leeds York Bath Hull Ely Derby"
    assert "template" in found(list(map(notice.format, goods.split(), towns.split())))


def test_a_template_points_to_the_learned_method():
    warning = found(rows_of(TEMPLATE), threshold=0.75)["template"]
    assert "try --method learned without --threshold." in warning["message"]
    assert docsim.dedupe(rows_of(TEMPLATE), **warning["alternative"]).summary["removed"] == 1
    assert found(QA)["columns"]["alternative"] is None


def test_rows_that_go_by_their_key_are_not_doubted():
    assert found([row | {"k": 1} for row in rows_of(QA)], key="k") == {}


def test_the_advice_holds_for_own_vectors():
    rows = [row | {"v": [1.0, 0.0]} for row in rows_of(QA)]
    options = found(rows, embedding_column="v")["columns"]["options"]
    assert docsim.dedupe(rows, embedding_column="v", **options).kept.all()


def test_a_user_who_ignores_conflicts_is_not_warned_of_columns():
    assert found(QA, conflicts="ignore") == {}


@pytest.mark.parametrize("linkage", ["direct", "connected"])
@pytest.mark.parametrize("count", [4, 1000])
def test_a_template_is_found_among_other_rows(count, linkage):
    rng = random.Random(count)
    start, end = prose(rng, 40), prose(rng, 30)
    texts = [f"{start} {prose(rng, rng.randint(3, 6))} {end}" for _ in range(count)]
    texts += [prose(rng, 30) for _ in range(2000)] + [prose(rng, 30)] * 500
    rng.shuffle(texts)
    (warning,) = found(texts, linkage=linkage).values()
    assert (warning["kind"], warning["rows"]) == ("template", count - 1)
    assert ("estimated from a sample of" in warning["message"]) == (count == 1000)
    assert docsim.dedupe(texts, **warning["options"]).summary["removed"] == 499


def test_many_small_templates_are_found_in_a_sample():
    rng = random.Random(0)
    templates = [f"{prose(rng, 30)} {{}} {prose(rng, 30)}" for _ in range(1000)]
    texts = [template.format(prose(rng, 4)) for template in templates * 4]
    assert found(texts)["template"]["rows"] == pytest.approx(3000, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_copies_and_light_edits_are_no_template(seed):
    rng = random.Random(seed)

    def edited(text):
        words = text.split()
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(words))
            words[at : at + rng.randint(0, 3)] = prose(rng, rng.randint(0, 3)).split()
        return " ".join(words)

    notice, originals = prose(rng, 200), [prose(rng, 80) for _ in range(50)]
    for texts in (
        [notice] * 1000,
        [f"{notice} {prose(rng, 1)}" for _ in range(300)],
        [edited(notice) for _ in range(300)],
        [edited(text) for text in originals * 4],
    ):
        summary = docsim.dedupe(texts).summary
        assert summary["removed"] > 100
        assert summary["warnings"] == []


def test_citations_that_spell_their_venues_out_are_no_template():
    rng = random.Random(0)
    venues = [(prose(rng, 1), prose(rng, 3)) for _ in range(4)]
    titles = [(prose(rng, 30), spellings) for spellings in venues * 5]
    texts = [f"{title} {venue} 1999" for title, spellings in titles for venue in spellings]
    summary = docsim.dedupe(texts).summary
    assert (summary["removed"], summary["warnings"]) == (20, [])


def test_a_few_changed_numbers_among_many_edits_are_not_many():
    rng = random.Random(0)
    edits = [text + end for text in (prose(rng, 40) for _ in range(30)) for end in ("", " more")]
    assert found(invoices(4))["numbers"]["rows"] == 3
    assert found(invoices(4) + edits) == {}


def test_metadata_and_spellings_are_no_difference():
    kept = {
        "id": "the first one of them",
        "text": "On red kites. They hunt at dawn over the fields and the woods near the river.",
        "title": "On red kites",
        "summary": "Kites hunt at dawn.",
        "abstract": "Only the kept row has this.",
        "url": "https://example.org/a/b/c",
        "created_at": "Mon Apr 06 22:19:45 PDT 2009",
        "label": "Bird",
        "class": 1,
        "category": "known",
    }
    removed = kept | {
        "id": "the second one of them",
        "text": kept["text"].replace("On red", "On the red"),
        "title": "On the red kites",
        "summary": "KITES hunt, at dawn",
        "abstract": None,
        "url": "https://example.org/d/e/f",
        "created_at": "Tue May 12 01:02:03 PDT 2009",
        "label": " bird ",
        "class": "1.0",
        "category": None,
    }
    summary = docsim.dedupe([kept, removed]).summary
    assert (summary["removed"], summary["warnings"]) == (1, [])
    assert found([kept, removed | {"class": 2}])["label"]["columns"] == ["class"]


def test_an_input_with_nothing_else_is_not_read_again(tmp_path, monkeypatch):
    monkeypatch.delattr(Corpus, "records")
    rows = [{"id": n, "text": "a b c", "url": f"https://example.org/{n}"} for n in range(3)]
    assert found(write_rows(tmp_path / "in.jsonl", rows)) == {}


def test_every_kind_of_input_gives_the_same_warning(tmp_path):
    rows, expected = rows_of(QA), found(QA)
    frame = pd.DataFrame(rows)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "a.arrow")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    (tmp_path / "a.json").write_text(json.dumps(rows))
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(QA.read_bytes()))
    table = pa.Table.from_pylist(rows)
    inputs = [*tmp_path.iterdir(), rows, iter(rows), frame, table, table.to_reader()]
    inputs += [io.BytesIO(QA.read_bytes())]
    inputs += [[write_rows(tmp_path / f"{n}.jsonl", [row]) for n, row in enumerate(rows)]]
    assert expected
    for documents in inputs:
        assert found(documents) == expected, documents
    (tmp_path / "bad.jsonl").write_text("{broken\n".join(QA.read_text().splitlines(True)))
    assert found(tmp_path / "bad.jsonl", on_error="skip") == expected


def test_the_advice_fits_inputs_with_other_columns(tmp_path):
    other = write_rows(tmp_path / "b.jsonl", [{"body": "Something else, all on its own."}])
    options = found([QA, other])["columns"]["options"]
    assert docsim.dedupe([QA, other], **options).kept.all()


def test_against_a_reference():
    reference = [{"id": "r0", "text": "x y z", "label": "a"}, {"id": "r1", "text": "a b c"}]
    reference[1]["label"] = "b"
    rows = [{"id": f"n{n}", "text": "a b c", "label": label} for n, label in enumerate("bbc")]
    warning = found(rows, against=reference)["label"]
    assert warning["example"] == {"id": "n2", "duplicate_of": "r1", "removed": "c", "kept": "b"}
    assert warning["message"].startswith("1 removed row differs from its reference row")
    assert found(rows, against=["a b c"]) == {}
    first, *others = invoices(4)
    for against in ([first], docsim.Index.build([first], method="jaccard")):
        assert found(others, against=against)["numbers"]["rows"] == 3


def test_a_sample_is_stated_and_the_same_however_the_work_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAX_COLUMN_SAMPLE", 300)
    rows = [{"text": text, "label": n % 2} for n, text in enumerate(invoices(2001))]
    path = write_rows(tmp_path / "in.jsonl", rows)
    both = found(path, threads=1)
    assert (both["label"]["sample"], both["numbers"]["sample"]) == (300, 200)
    assert both["label"]["rows"] == pytest.approx(1000, rel=0.2)
    assert found(path, threads=3, memory="200MB", work_dir=tmp_path / "work") == both


def test_users_text_stays_text(cli):
    hostile = "<script>alert(1)</script> \x1b[2J `--on-error skip`"
    name = "<img src=x> column"
    rows = [{"id": "<b>", "text": "a b c", name: "one plain old title"}]
    rows.append({"id": "<i>", "text": "a b c", name: hostile})
    printed = cli("dedupe", write_rows("in.jsonl", rows), "--report", "r.html", "-o", "o.jsonl")
    with warnings.catch_warnings(record=True, action="always") as caught:
        view = docsim.dedupe(rows)._repr_html_()
    assert "--on-error skip" in str(caught[0].message)
    assert "\\x1b[2J" in printed.stderr
    for page, advice in ((Path("r.html").read_text(), "--conflicts check"), (view, "conflicts=")):
        assert "&lt;script&gt;alert(1)" in page
        assert advice in page
        assert not any(markup in page for markup in ("<script>alert", "<img", "<i>", "\x1b"))
    assert "Check these" not in docsim.dedupe(["a b c"] * 2)._repr_html_()


def test_an_instruction_before_short_questions_is_shared_text(recwarn):
    rng = random.Random(0)
    instruction, openings = prose(rng, 18), [prose(rng, 3) for _ in range(12)]
    texts = [f"{instruction} {opening} {prose(rng, 3)}" for opening in openings for _ in range(2)]
    summary = docsim.dedupe(texts).summary
    assert summary["clusters"] > 6
    assert [warning["kind"] for warning in summary["warnings"]] == ["template"]


def test_a_share_near_the_limit_gives_the_same_warnings_for_any_seed(monkeypatch):
    monkeypatch.setattr(checks, "MAX_COLUMN_SAMPLE", 100)
    rng, rows = random.Random(0), []
    for at in range(600):
        text, ends = prose(rng, 60), (" 1", " 2") if rng.random() < 0.26 else ("", " more")
        rows += [{"text": text + end, "label": end * (at % 100 == 0) or "-"} for end in ends]
    first, *others = (found(rows, seed=seed) for seed in range(10))
    assert "numbers" in first
    assert others == [first] * 9


def removals(kept, removed):
    return checks.Removals(kept, removed, None, None, None)


@pytest.mark.parametrize("size", [1, 4, 50, 5000])
def test_a_match_that_a_seed_misses_hardly_changes_the_sample(size):
    removed = np.arange(5000)
    kept = removed // size + 5000

    def sample(rows):
        drawn = checks._sample_by_cluster(removals(kept[rows], rows), np.arange(len(rows)))
        return set(rows[drawn[:200]].tolist())

    assert len(sample(removed)) == 200
    for missed in [0, *sorted(sample(removed))[:5]]:
        assert len(sample(removed) - sample(np.delete(removed, missed))) <= 3


def test_clusters_of_every_size_are_sampled_in_proportion():
    sizes = np.repeat([1, 2, 4, 40, 4000], [4000, 2000, 1000, 100, 1])
    kept = np.arange(len(sizes)).repeat(sizes)
    everything = np.arange(len(kept))
    drawn = checks._sample_by_cluster(removals(kept, everything), everything)
    assert np.bincount(np.array(drawn) // 4000) == pytest.approx([120] * 5, rel=0.1)
