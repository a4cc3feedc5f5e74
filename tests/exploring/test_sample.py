"""`docsim.sample` and `docsim sample`."""

import json
import pickle
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import docsim
from docsim import DataError, DocsimWarning, UsageError
from tests.exploring.corpora import themed
from tests.texts import SAMPLE, read_jsonl, words, write_jsonl

TEXTS, THEMES, _ = themed([35] * 4)
ROWS = [{"id": f"r{at}", "text": text} for at, text in enumerate(TEXTS)]
LABELLED = [row | {"label": f"theme {theme}"} for row, theme in zip(ROWS, THEMES, strict=True)]
VECTORS = np.eye(8)[THEMES] + np.random.default_rng(0).normal(0, 0.1, (len(TEXTS), 8))

quietly = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def sample(documents, n, **options):
    return docsim.sample(documents, n, **{"method": "tfidf"} | options)


def themes_of(result):
    return [THEMES[at] for at in result.position]


def rows_of(*themes, rows=LABELLED):
    return [row for row, theme in zip(rows, THEMES, strict=True) if theme in themes]


def encode(texts):
    bags = [[zlib.crc32(word.encode()) % 64 for word in text.split()] for text in texts]
    return np.array([np.bincount(bag, minlength=64) for bag in bags], np.float32)


@pytest.mark.parametrize("method", ["hybrid", "tfidf", "bow"])
def test_each_theme_gets_a_row(method):
    result = sample(TEXTS, 4, method=method)
    assert sorted(themes_of(result)) == [0, 1, 2, 3]
    assert result.sizes.sum() <= len(TEXTS)
    assert np.abs(result.sizes - np.bincount(THEMES)[themes_of(result)]).max() < 15


def test_a_text_weighs_as_its_copies_but_is_chosen_once():
    result = sample([*TEXTS, *[words(0, 12)] * 500], 5)
    assert (result.position[0], result.sizes[0]) == (len(TEXTS), 500)
    assert result.position[1:].max() < len(TEXTS)


def test_of_texts_that_cover_as_much_the_longer_is_preferred():
    assert sample([words(0, 3), words(10, 30), words(40, 48)], 3).position.tolist() == [1, 2, 0]


@quietly
@settings(max_examples=30)
@given(
    st.lists(st.sampled_from([*TEXTS[:8], "", " "]), max_size=20),
    st.lists(st.sampled_from([*TEXTS[4:12], ""]), max_size=4),
    st.integers(1, 10),
)
def test_a_sample_has_as_many_new_and_distinct_texts_as_it_can(texts, earlier, n):
    texts = [*texts, TEXTS[5]]
    result = sample(texts, n, against=earlier)
    chosen, new = result.filter(texts), {it for it in texts if it.strip()} - set(earlier)
    assert len(result) == len(chosen) == len(new.intersection(chosen)) == min(n, len(new))
    assert all(result.sizes >= [texts.count(texts[at]) for at in result.position])
    left_out = sum(result.summary[it] for it in ("blank", "near_duplicates", "already_chosen"))
    assert left_out + len(new) == len(texts)


def test_a_short_sample_says_why():
    with pytest.warns(DocsimWarning, match="only 1 of 9 rows.*such rows: 1.*sample: 2.*word: 1"):
        sample([TEXTS[0], "", *[TEXTS[1]] * 3], 9, against=TEXTS[:1])
    with pytest.warns(DocsimWarning, match="only 1 of 2 rows. The input has no more"):
        sample(["alone"], 2)


@pytest.mark.parametrize("n", [1, 30])
def test_threads_change_nothing(monkeypatch, n):
    monkeypatch.setattr("docsim.exploring.graph.EXACT_ROWS", 0)
    one, two = (docsim.sample(SAMPLE, n, threads=it).to_arrow() for it in (1, 2))
    assert one == two


@pytest.mark.parametrize("n", [0, -1, 0.5, None, True])
def test_n_must_be_a_count(n):
    with pytest.raises(UsageError, match="n must be a whole number of at least 1"):
        sample(TEXTS, n)


def test_the_result_follows_a_shuffled_frame():
    frame = pd.DataFrame(ROWS).sample(frac=1, random_state=0)
    result = sample(frame, 6)
    table = result.to_pandas()
    assert list(table) == ["id", "position", "size", "text"]
    assert table[["id", "text"]].to_dict() == frame.iloc[result.position].to_dict()
    assert result.chosen_ids.to_pylist() == table["id"].tolist()
    assert result.filter(frame).equals(frame.iloc[np.sort(result.position)])
    assert result.filter(pl.DataFrame(frame.to_dict("list"))).height == len(result) == 6
    with pytest.raises(UsageError, match="another order"):
        result.filter(frame.sort_values("id"))
    with pytest.raises(UsageError, match=r"result\.filter"):
        result.write("never.csv")
    assert repr(result).startswith("Sampled(documents=140, requested=6, chosen=6")
    assert table["id"].iloc[0] in result._repr_html_()


def test_write_copies_the_rows_and_spares_the_other_inputs(tmp_path):
    source, earlier = tmp_path / "in.jsonl", tmp_path / "earlier.jsonl"
    write_jsonl(source, ROWS), write_jsonl(earlier, LABELLED[:5])
    result = pickle.loads(pickle.dumps(sample(source, 6, against=earlier)))
    result.write(tmp_path / "out.jsonl")
    assert read_jsonl(tmp_path / "out.jsonl") == result.filter(ROWS)
    with pytest.raises(UsageError):
        result.write(earlier)
    write_jsonl(source, ROWS[1:])
    with pytest.raises(DataError, match="Run sample again"):
        result.write(tmp_path / "out.jsonl")


@pytest.mark.parametrize("form", [list, pd.DataFrame, docsim.Index.build])
@pytest.mark.parametrize("start", [0, 70], ids=["within the input", "partly beside it"])
def test_against_is_continued(form, start):
    earlier = form(rows_of(0, 2)[::4])
    result = sample(ROWS[start:], 2, against=earlier)
    assert {THEMES[start + at] for at in result.position} == {1, 3}


def test_two_halves_are_nearly_the_whole():
    first = sample(TEXTS, 10)
    second = sample(TEXTS, 10, against=first.filter(TEXTS))
    assert len(np.intersect1d(second.position, sample(TEXTS, 20).position[10:])) >= 7


@quietly
def test_every_near_duplicate_of_an_earlier_row_is_left_out():
    texts = [words(0, 100), words(24, 124), words(500, 600)]
    assert docsim.dedupe(texts).kept.all()
    assert sample(texts, 3, against=[words(12, 112)]).position.tolist() == [2]


@quietly
@pytest.mark.parametrize("option", ["against", "model"])
def test_an_added_column_is_no_part_of_the_text(option):
    frame = pd.DataFrame({"utterance": TEXTS[:30]})
    notes = [f"The text is about this, as the note says: {it}" for it in TEXTS[30:50]]
    labelled = frame[:20].assign(comment=notes, label=THEMES[:20])
    for documents in (frame, frame["utterance"]):
        assert sorted(sample(documents, 30, **{option: labelled}).position) == list(range(20, 30))


@pytest.mark.filterwarnings("error")
def test_earlier_texts_need_no_column_name():
    frame = pd.DataFrame({"body": TEXTS})
    for earlier in (TEXTS[:9], frame["body"][:9]):
        assert sample(frame, 1, against=earlier).summary["already_chosen"] == 9


@quietly
def test_citations_are_recognised_in_a_table(tmp_path):
    library = Path(__file__).parents[1] / "producers" / "records" / "zotero.ris"
    first = sample(library, 1)
    first.write(table := tmp_path / "screened.csv")
    assert first.position[0] not in sample(library, 9, against=table).position


@quietly
def test_a_column_that_would_join_a_composed_text_is_refused():
    chats = [{"messages": json.dumps([{"role": "user", "content": it}])} for it in TEXTS[:9]]
    assert sample(chats, 1, against=chats[:3]).summary["already_chosen"] == 3
    with pytest.raises(UsageError, match="'answer', unlike the input"):
        sample(chats, 1, against=[row | {"answer": TEXTS[20]} for row in chats[:3]])


@pytest.mark.parametrize("form", ["rows", "fitted", "saved", "lists", "encoder"])
def test_a_model_turns_the_sample_to_what_it_is_unsure_of(form, tmp_path):
    """Three themes have one label each, and the last has two at random."""
    rows = rows_of(0)[:6] + rows_of(1)[:6] + rows_of(2)[:6]
    rows += [row | {"label": "ab"[at % 2]} for at, row in enumerate(rows_of(3)[:6])]
    texts, labels = ([row[it] for row in rows] for it in ("text", "label"))
    labels = [{it, "all"} for it in labels] if form == "lists" else labels
    model = docsim.KNNClassifier(encoder=encode if form == "encoder" else None).fit(texts, labels)
    if form == "saved":
        model.save(model := tmp_path / "model.docsim")
    result = sample(TEXTS, 8, model=rows if form == "rows" else model)
    assert themes_of(result).count(3) >= 2 + themes_of(sample(TEXTS, 8, against=rows)).count(3)
    assert result.summary["already_chosen"] == len(rows)
    assert not set(result.filter(TEXTS)) & set(texts)


@quietly
def test_a_model_may_know_one_label_or_every_row():
    assert len(sample(TEXTS, 3, model=rows_of(0))) == 3
    assert len(sample(TEXTS, 3, model=LABELLED).to_pandas()) == 0


def test_vectors_from_a_column_serve_every_input():
    rows = [row | {"v": it.tolist()} for row, it in zip(LABELLED, VECTORS, strict=True)]
    earlier, own = rows_of(0, 1, rows=rows)[::3], {"embedding_column": "v"}
    index = docsim.Index.build(earlier, **own)
    for documents, options in [(rows, own), (docsim.Index.build(rows, **own), {})]:
        for given_as in (
            {option: it} for option in ("against", "model") for it in (earlier, index)
        ):
            assert set(themes_of(docsim.sample(documents, 2, **options, **given_as))) == {2, 3}
    with pytest.raises(UsageError, match="Name the input's"):
        docsim.sample(rows, 2, model=index)
    with pytest.raises(UsageError, match="labelled rows has none"):
        docsim.sample(rows, 2, against=docsim.Index.build(earlier), **own)
    with pytest.raises(docsim.DocsimError):
        docsim.sample([row | {"v": row["v"][:5]} for row in rows], 2, model=index, **own)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (docsim.KNNClassifier, "not fitted"),
        (lambda: LogisticRegression().fit(VECTORS, THEMES), "got LogisticRegression"),
        (lambda: docsim.KNNClassifier(k=1).fit(VECTORS, THEMES), "fitted on a matrix"),
        (lambda: docsim.KNNRegressor(k=1).fit(TEXTS[:9], THEMES[:9]), "predicts numbers"),
        (lambda: docsim.Index.build(TEXTS), "no labels"),
        (lambda: ROWS, "no label column"),
    ],
)
def test_an_unsuitable_model_is_refused(make, message):
    with pytest.raises(UsageError, match=message):
        sample(TEXTS, 2, model=make())


def test_the_command_writes_rows_as_they_came(cli):
    result = cli("sample", SAMPLE, "-n", 9)
    lines = SAMPLE.read_text("utf-8").splitlines()
    assert result.stdout.splitlines() == docsim.sample(SAMPLE, 9).filter(lines)
    assert "Chose 9 of 326 documents" in result.stderr
    assert cli("sample", "-", "-n", 9, stdin=SAMPLE.read_bytes()).stdout == result.stdout
    assert json.loads(cli("sample", SAMPLE, "-n", 9, "--json").stdout)["chosen"] == 9


def test_rounds_in_the_shell_repeat_no_row(cli):
    renamed = [{"id": it["id"], "text": it["text"], "team": it["label"]} for it in LABELLED]
    write_jsonl("in.jsonl", renamed)
    cli("index", "build", "in.jsonl", "-o", "in.docsim")
    cli("sample", "in.jsonl", "-n", 35, "-o", "a.csv")
    cli("sample", "in.jsonl", "-n", 35, "-o", "b.csv", "--against", "a.csv")
    more = ["--against", "a.csv", "--model", "b.csv", "--label", "team"]
    cli("sample", "in.docsim", "-n", 35, "-o", "c.csv", *more)
    cli("evaluate", "b.csv", "--label", "team", "--folds", 2, "--save", "b.docsim")
    more = ["--against", "a.csv", "--against", "c.csv", "--model", "b.docsim"]
    assert "105 rows chosen" in cli("sample", "in.jsonl", "-n", 35, "-o", "d.csv", *more).stderr
    ids = [id for name in "abcd" for id in pd.read_csv(f"{name}.csv")["id"]]
    assert sorted(ids) == sorted(row["id"] for row in ROWS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.jsonl", "Missing option '-n'"),
        ("in.jsonl -n 0", "at least 1"),
        ("- -n 2 --model -", "only once"),
        ("in.docsim -n 2 --text text", "does not apply to an index"),
        ("in.jsonl -n 2 --against in.docsim --against old.jsonl", "or one index"),
        ("in.jsonl -n 2 --against old.jsonl -o old.jsonl", "input"),
        ("in.jsonl -n 2 --model old.jsonl -o old.jsonl", "input"),
        ("in.jsonl -n 2 --model in.docsim -o in.docsim/out.csv", "index"),
    ],
)
def test_the_command_refuses_mistakes(cli, arguments, message):
    write_jsonl("in.jsonl", LABELLED), write_jsonl("old.jsonl", LABELLED[:9])
    cli("index", "build", "in.jsonl", "-o", "in.docsim")
    assert message in cli("sample", *arguments.split(), code=2).stderr
    assert read_jsonl(Path("old.jsonl")) == LABELLED[:9]


def test_a_plain_sample_loads_no_classifier():
    code = (
        "import sys, docsim; docsim.sample(['red kite', 'blue tit'], 1, against=['red fox']);"
        "assert not {'sklearn', 'docsim.classify'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_each_round_s_file_can_be_given_to_model(cli, tmp_path):
    rounds, models = [], []
    for path in (tmp_path / f"{it}.jsonl" for it in range(3)):
        cli("sample", SAMPLE, "-n", 30, *models, "-o", path)
        rounds += path.read_text("utf-8").splitlines()
        models += ["--model", path]
    assert len(set(rounds)) == 90


def test_a_saved_model_gets_its_function_back(tmp_path):
    def encoder(texts):
        return [[1 + text.count(letter) for letter in "aeiost"] for text in texts]

    model = docsim.KNNClassifier(encoder=encoder).fit(["a seat", "to sit"], ["noun", "verb"])
    model.save(tmp_path / "model.docsim")
    saved, fitted = (
        docsim.sample(SAMPLE, 5, model=it, encoder=encoder)
        for it in (tmp_path / "model.docsim", model)
    )
    assert saved.position.tolist() == fitted.position.tolist()
