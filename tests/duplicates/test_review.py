"""`docsim.review`: its questions, and the files that hold its answers."""

import csv
import os
from pathlib import Path

import pytest
from python_calamine import CalamineWorkbook

import docsim
from docsim.cluster.decisions import read_decisions
from tests.report.pages import HOSTILE, Parsed
from tests.texts import SAMPLE, read_jsonl, words, write_jsonl

KITES = [f"The red kite hunts over the {place} at dawn" for place in ("moor", "hill", "lake")]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pairs(questions):
    return [(question.a, question.b) for question in questions]


def on_disk(path):
    return [decision[:3] for decision in read_decisions(path)]


def test_each_answer_is_saved_at_once_and_a_new_review_goes_on():
    review, texts = docsim.review(SAMPLE, decisions="d.csv"), read_jsonl(SAMPLE)
    texts, given, at_first = {row["id"]: row["text"] for row in texts}, [], review.questions(4)
    assert not Path("d.csv").exists()
    for duplicate in (True, False, False):
        question = review.question
        assert (question.text_a, question.text_b) == (texts[question.a], texts[question.b])
        review.answer(duplicate)
        given.append((question.a, question.b, duplicate))
        assert on_disk("d.csv") == review.decisions == given
    assert docsim.review(SAMPLE, decisions="d.csv").questions(5) == review.questions(5) != at_first
    assert repr(review) == "Review(documents=326, same=1, different=2)"


def test_the_next_question_depends_on_the_answers():
    yes, no = (docsim.review(SAMPLE).answer(it).questions(10) for it in (True, False))
    assert pairs(yes) != pairs(no)


def test_undo_goes_back_through_answers_and_skips():
    review, seen = docsim.review(SAMPLE, decisions="d.csv"), []
    for step in (lambda: review.answer(True), review.skip, lambda: review.answer(False)):
        seen.append((review.question, review.decisions))
        step()
    assert len({(question.a, question.b) for question, _ in seen}) == 3
    for question, decisions in reversed(seen):
        assert (review.undo().question, on_disk("d.csv")) == (question, decisions)
    with pytest.raises(docsim.UsageError, match="nothing to undo"):
        review.undo()


def test_what_follows_is_not_asked_and_a_contradiction_is_not_saved():
    review = docsim.review(KITES, decisions="d.csv")
    one, two, three = review.questions()
    assert review.answer(True, one).answer(True, two).question is None
    with pytest.raises(docsim.DataError, match=r"d\.csv, line 2"):
        review.answer(False, three)
    with pytest.raises(docsim.UsageError, match="No question is left"):
        review.answer(True)
    with pytest.raises(docsim.UsageError, match="True or False"):
        review.answer("no", three)
    assert len(on_disk("d.csv")) == 2


def test_keys_blocks_and_a_reference_settle_pairs():
    rows = [{"text": text, "c": c} for text, c in zip(KITES, ["x", "y", None], strict=True)]
    review = docsim.review(rows, key="c")
    assert sorted(pairs(review.questions())) == [(0, 2), (1, 2)]
    assert review.answer(True).question is None  # the third row has a key now
    rows[2]["c"] = "x"
    assert docsim.review(rows, key="c").question is None
    assert pairs(docsim.review(rows, within="c").questions()) == [(0, 2)]
    reference = [{"id": "h", "text": "Herons wait"}, {"id": "k", "text": KITES[0]}]
    review = docsim.review(KITES[1:], against=reference)
    assert sorted(pairs(review.questions())) == [("k", 0), ("k", 1)]
    assert review.question.text_b == KITES[1 + review.question.b]


def test_rows_without_ids_of_their_own_are_left_out():
    rows = [{"id": id, "text": text} for id, text in zip("abcc", [*KITES, "Heron"], strict=True)]
    with pytest.warns(docsim.DocsimWarning) as warnings:
        assert pairs(docsim.review(rows).questions()) == [("a", "b")]
    assert "2 of 4 rows have no id" in str(warnings[-1].message)


@pytest.mark.parametrize("texts", [[], ["alone"], [None, ""], ["same", "same"]])
def test_nothing_to_ask(texts):
    review = docsim.review(texts)
    assert (review.question, review.write("q.xlsx"), review.write("q.csv")) == (None, 0, 0)
    assert "No question is left" in review._repr_html_()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("d.csv", b""),
        ("d.csv", b"a,b,duplicate"),
        ("d.csv", "note;duplicate;b;a\r\ngrün;no;p;q".encode("utf-8-sig")),
        ("d.csv", "a,b,duplicate,note\r\np,q,no,Müller prüft später\r\n".encode("cp1252")),
        ("d.tsv", "a\tb\tduplicate\np\tq\t0\n".encode("utf-16")),
        ("d.jsonl", b'{"a": "p", "b": "q", "duplicate": false}'),
    ],
)
def test_answers_are_added_in_the_dialect_of_the_file(name, content):
    ids, texts = ['=é;"1",\n', "007", "p", "q"], [*KITES[:2], "Heron", "Swan"]
    Path(name).write_bytes(content)
    rows = [{"id": id, "text": text} for id, text in zip(ids, texts, strict=True)]
    review = docsim.review(rows, decisions=name)
    before = review.decisions
    assert review.answer(True).decisions == [*before, (ids[0], "007", True)]
    assert Path(name).read_bytes().startswith(content)
    assert not docsim.dedupe(rows, threshold=1, decisions=name).kept[1]
    assert review.undo().decisions == before


def test_undo_spares_what_others_wrote():
    one, other = (docsim.review(SAMPLE, decisions="d.csv") for _ in range(2))
    one.answer(True)
    other.skip().answer(False)
    assert [duplicate for *_, duplicate in one.undo().decisions] == [False]
    with pytest.raises(docsim.DataError, match="has been edited"):
        other.undo()
    assert len(on_disk("d.csv")) == 1


def test_a_failed_write_leaves_the_file_as_it_was(monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    review = docsim.review(KITES, decisions="d.csv").answer(True)
    before = Path("d.csv").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(docsim.DataError, match="No space"):
        review.answer(False)
    assert (Path("d.csv").read_bytes(), len(review.decisions)) == (before, 1)


def test_questions_never_replace_answers_or_inputs():
    review = docsim.review(write_jsonl("in.jsonl", KITES), decisions="d.csv")
    for name in ("d.csv", "in.jsonl"):
        with pytest.raises(docsim.UsageError, match="another"):
            review.write(name)
    Path("own.csv").write_text("question\nWhy?\n")
    with pytest.raises(docsim.UsageError, match="holds no questions"):
        review.write("own.csv")
    assert Path("own.csv").read_text() == "question\nWhy?\n"
    assert review.write("q.csv") == 3
    assert review.write("q.csv", n=1) == 1
    Path("q.csv").write_text(Path("q.csv").read_text().replace(",,", ",maybe,"))
    with pytest.raises(docsim.DataError, match="maybe"):
        review.write("q.csv")
    Path("q.csv").write_text(Path("q.csv").read_text().replace("maybe", "yes"))
    with pytest.raises(docsim.UsageError, match="not among the decisions"):
        review.write("q.csv")
    assert len(review.add("q.csv").add("q.csv").decisions) == 1
    assert review.write("q.csv") == 2


@pytest.mark.filterwarnings("ignore:Cells such as")
def test_texts_stay_text_and_fit_a_cell():
    head = words(0, 9000)
    texts = [f"=1+1 {KITES[0]}\0", f"=1+1 {KITES[1]}", f"{head} red 🙂", f"{head} grey 🙂"]
    review = docsim.review(texts)
    review.write("q.csv"), review.write("q.xlsx")
    with Path("q.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["a", "b", "duplicate", "similarity", "text_a", "text_b"]
    short, long = sorted(rows)
    assert (short[2], short[4]) == ("", f"'=1+1 {KITES[0]}\\x00")
    assert (long[4][0], long[4][-5:], long[5][-6:]) == ("…", "red 🙂", "grey 🙂")
    cells = sorted(CalamineWorkbook.from_path("q.xlsx").get_sheet_by_index(0).to_python()[1:])
    assert [cells[0][5], cells[1][5]] == [texts[1], long[5]]


def test_a_notebook_shows_the_next_question():
    rows = [{"id": f"{n}{HOSTILE}", "text": HOSTILE + text} for n, text in enumerate(KITES[:2])]
    review = docsim.review(rows)
    for shown in (review, review.question):
        view = Parsed(shown._repr_html_())
        assert view.texts(".text") == [row["text"] for row in rows]
        assert view.texts("mark") == ["moor", "hill"]
        assert view.texts("script") == []
