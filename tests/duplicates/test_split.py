"""`split`: no matching pair lies in two parts, and the parts have their sizes."""

import gzip
import json
import pickle
import random
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import docsim
from docsim.duplicates.split.assignment import deal
from tests import oracles
from tests.texts import CASES, SAMPLE, families, questions, read_jsonl, words, write_jsonl

THREE = {"train": 0.6, "dev": 0.2, "test": 0.2}
quietly = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def unrelated(count):
    return [words(20 * at, 20 * at + 9) for at in range(count)]


@quietly
@settings(max_examples=40)
@given(st.integers(0, 1000), st.sampled_from([0.3, 0.5, 0.8]))
def test_the_groups_are_the_components_of_all_pairs_and_none_is_cut(seed, threshold):
    texts = families(seed, 80)
    result = docsim.split(texts, sizes=THREE, shingle="word:2", threshold=threshold, seed=seed)
    scores = oracles.jaccard_matrix(texts, "word:2")
    assert all(result.part[a] == result.part[b] for a, b, _ in oracles.pairs(scores, threshold))
    targets = oracles.connected_linkage(scores, threshold, range(80))
    heads = [row if target < 0 else target for row, target in enumerate(targets)]
    assert result.group.tolist() == np.unique(heads, return_inverse=True)[1].tolist()
    assert result.summary["parts"] == {name: list(result.part).count(name) for name in THREE}


@quietly
@pytest.mark.parametrize(
    "options",
    [
        *({"method": it} for it in ("exact", "containment", "learned", "bow", "tfidf", "hybrid")),
        {"method": "embedding", "rerank": "wmd", "max_distance": 0.4},
        {"within": "label", "threshold": 0.3},
        {"key": "cluster"},
        {"decisions": [("t001", "t002", True)]},
    ],
)
def test_no_pair_of_any_method_lies_in_two_parts(options):
    found = docsim.pairs(SAMPLE, **options)
    assert len(found)
    for seed in range(3):
        result = docsim.split(SAMPLE, sizes={"a": 0.5, "b": 0.5}, seed=seed, **options)
        assert (result.group[found.a] == result.group[found.b]).all()
        assert (result.part[found.a] == result.part[found.b]).all()
        assert result.summary["parts"] == {"a": 163, "b": 163}


@quietly
def test_records_stay_together_unless_conflicts_are_to_count():
    rows = questions(1)
    together, apart = (docsim.split(rows, conflicts=it) for it in (None, "check"))
    for result, conflicts in ((together, None), (together, "ignore"), (apart, "check")):
        found = docsim.pairs(rows, conflicts=conflicts)
        assert (result.group[found.a] == result.group[found.b]).all()
    assert apart.group.max() > together.group.max()


@quietly
def test_citations_with_one_doi_stay_together(tmp_path):
    titles = [
        "Moss growth on north walls of old barns",
        "Moss growth on north walls of old barns: a survey",
    ]
    path = tmp_path / "refs.ris"
    path.write_text(
        "".join(f"TY  - JOUR\nTI  - {it}\nDO  - 10.5555/m1\nER  - \n\n" for it in titles)
    )
    found = docsim.pairs(path, threshold=0.999)
    assert found.similarity.min() < 0.999
    group = docsim.split(path, threshold=0.999).group
    assert (group[found.a] == group[found.b]).all()


def test_a_pair_that_the_usual_recall_misses_does_not_leak():
    texts = [words(40 * at + shift, 40 * at + shift + 16) for at in range(1500) for shift in (0, 3)]
    assert len(docsim.pairs(texts, shingle="word:1", recall=0.9)) < 1500
    assert docsim.split(texts, shingle="word:1").summary["groups"] == 1500


def test_rows_with_one_key_stay_together_and_so_do_like_texts_with_two():
    rows = [{"text": text, "patient": at // 5} for at, text in enumerate(unrelated(200))]
    rows[199]["text"], rows[100]["patient"] = rows[0]["text"], None
    result = docsim.split(rows, key="patient")
    assert len(set(result.part[[0, 1, 2, 3, 4, 195, 199]])) == 1
    assert result.summary["parts"] == {"train": 160, "test": 40}
    assert (result.summary["groups"], result.summary["largest_group"]) == (39, 10)


@pytest.mark.parametrize("conflicts", [None, "check"])
def test_a_key_holds_across_blocks(conflicts):
    rows = [
        {"text": it, "patient": at // 4, "ward": at % 2} for at, it in enumerate(unrelated(200))
    ]
    part = docsim.split(rows, key="patient", within="ward", conflicts=conflicts).part.reshape(-1, 4)
    assert (part == part[:, :1]).all()


def test_keys_alone_decide_where_all_texts_are_alike():
    rows = [{"text": "Invoice for services rendered", "customer": at // 2} for at in range(100)]
    with pytest.warns(docsim.DocsimWarning, match="100 rows have like texts but different keys"):
        result = docsim.split(rows, key="customer")
    assert result.summary["parts"] == {"train": 80, "test": 20}
    assert (result.part[::2] == result.part[1::2]).all()


def test_many_copies_need_no_list_of_pairs():
    texts = ["the same notice"] * 30_000 + unrelated(10_000)
    assert docsim.split(texts, memory="400MB").summary["parts"] == {"train": 32_000, "test": 8000}


def test_a_group_too_large_for_the_sizes_is_named():
    rows = [{"id": f"r{at}", "text": it} for at, it in enumerate(unrelated(10) + ["a notice"] * 90)]
    message = r"'train' has 90.0% of the rows, not 80.0%.* has 90 of 100, among them the id 'r10'"
    with pytest.warns(docsim.DocsimWarning, match=message):
        assert docsim.split(rows).summary["parts"] == {"train": 90, "test": 10}
    with pytest.warns(docsim.DocsimWarning, match="2 rows are too few to give 'test' any"):
        docsim.split(unrelated(2))


def grouped_rows(chance, count, strata, largest, purity):
    """The groups and the strata of some rows."""
    groups, values = [], []
    while len(groups) < count:
        size, usual = chance.choice([1, 1, chance.randint(1, largest)]), chance.randrange(strata)
        values += [
            usual if chance.random() < purity else chance.randrange(strata) for _ in range(size)
        ]
        groups += [len(groups)] * size
    return np.array(groups), np.unique(values, return_inverse=True)[1]


@given(
    st.integers(0, 10_000),
    st.sampled_from([1, 3, 20, 700]),
    st.sampled_from([1, 4, 12]),
    st.sampled_from([1, 0.7]),
    st.lists(st.integers(1, 8), min_size=2, max_size=4),
)
def test_the_sizes_are_exact_and_the_strata_close(seed, strata, largest, purity, weights):
    groups, values = grouped_rows(random.Random(seed), 2000, strata, largest, purity)
    shares = np.array(weights) / sum(weights)
    parts, _ = deal(groups, values, shares, seed)
    assert (parts == parts[groups]).all()
    assert np.abs(np.bincount(parts) - shares * len(groups)).max() <= 1
    if strata < 700:
        counts = np.bincount(values * len(shares) + parts, minlength=strata * len(shares))
        wanted = np.outer(np.bincount(values), shares).ravel()
        assert np.abs(counts - wanted).max() < 2 + 2 * (purity < 1)


def test_parts_get_their_share_of_large_groups_and_of_any_row():
    groups = np.r_[np.arange(600) // 6 * 6, np.arange(600, 1000)]
    tests = [deal(groups, 0 * groups, np.array([0.8, 0.2]), seed)[0] for seed in range(200)]
    chances = np.mean(tests, axis=0)
    assert chances[:600].mean() == pytest.approx(0.2, abs=0.01)
    assert 0.08 < chances.min() < chances.max() < 0.32


def test_a_value_that_a_part_lacks_is_named():
    rows = [{"text": it, "kind": "news"} for it in unrelated(90)]
    rows += [{"text": "a notice", "kind": "legal"}] * 10
    with pytest.warns(docsim.DocsimWarning, match="no row whose 'kind' is one of 'legal'"):
        assert docsim.split(rows, stratify="kind").summary["parts"] == {"train": 80, "test": 20}
    with pytest.warns(docsim.DocsimWarning, match="stratifying by it does little"):
        docsim.split(rows, stratify="text")


def test_the_files_hold_every_row_as_it_came_with_each_label_in_proportion(cli):
    arguments = "split", SAMPLE, "--sizes", "train=0.6,dev=0.2,test=0.2", "--stratify", "label"
    summary = json.loads(cli(*arguments, "-o", "parts", "--json").stdout)
    assert summary["files"] == [f"parts/{name}.jsonl" for name in THREE]
    lines, labels = (
        SAMPLE.read_bytes().splitlines(),
        Counter(it["label"] for it in read_jsonl(SAMPLE)),
    )
    result = docsim.split(SAMPLE, sizes=THREE, stratify="label")
    for name, own in result.filter(lines).items():
        assert Path(f"parts/{name}.jsonl").read_bytes().splitlines() == own
        counts = Counter(json.loads(line)["label"] for line in own)
        assert all(abs(counts[it] - THREE[name] * labels[it]) < 2 for it in labels)
    pickle.loads(pickle.dumps(result)).write("again")
    assert Path("again/dev.jsonl").read_bytes() == Path("parts/dev.jsonl").read_bytes()
    assert "65 rows (19.9%) in parts/dev.jsonl" in cli(*arguments, "-o", "parts").stderr


def test_the_seed_alone_changes_the_parts():
    first, same, other = (
        docsim.split(SAMPLE, **it).part.tolist()
        for it in ({}, {"threads": 1, "memory": "1MB"}, {"seed": 2})
    )
    assert first == same != other


@quietly
def test_each_part_has_the_format_of_the_input(cli):
    texts = unrelated(10)
    Path("a.CSV.gz").write_bytes(gzip.compress("\r\n".join(["text", *texts, ""]).encode()))
    write_jsonl("b.ndjson", texts)
    shutil.copy(CASES / "records" / "chapters.bib", "c.bib")
    Path("notes").mkdir()
    for at, text in enumerate(texts):
        Path(f"notes/{at}.md").write_text(text)
    for inputs, test in (
        ("a.CSV.gz", "test.csv.gz"),
        ("b.ndjson", "test.ndjson"),
        ("a.CSV.gz b.ndjson", "test.jsonl"),
        ("c.bib", "test.bib"),
        ("-", "test.jsonl"),
        ("notes", "test"),
    ):
        cli("split", *inputs.split(), "-o", "out", stdin=Path("b.ndjson").read_text())
        assert sorted(it.name for it in Path("out").iterdir()) == [
            test,
            test.replace("test", "train"),
        ]
        if inputs != "c.bib":
            assert docsim.stats(f"out/{test}").summary["documents"] == 2 * len(inputs.split())
        if inputs == "notes":
            assert "two parts" in cli("split", inputs, "-o", "out", "--seed", 2, code=2).stderr
        shutil.rmtree("out")


def test_inputs_are_never_overwritten_and_stale_parts_are_named(cli):
    write_jsonl("train.jsonl", unrelated(10))
    assert "inputs are never changed" in cli("split", "train.jsonl", "-o", ".", code=2).stderr
    assert "go to a folder" in cli("split", "train.jsonl", "-o", "test.csv", code=2).stderr
    assert [path.name for path in Path().iterdir()] == ["train.jsonl"]
    cli("split", "train.jsonl", "-o", "out", "--sizes", "train=.6,dev=.2,test=.2")
    assert "also holds dev.jsonl" in cli("split", "train.jsonl", "-o", "out").stderr


@pytest.mark.parametrize(
    "sizes",
    [
        "train=1",
        "0.8,0.2",
        "a=0.5,A=0.5",
        "a=1,b=0",
        "a=nan,b=1",
        "../a=0.5,b=0.5",
        [0.8, 0.2],
        0.2,
    ],
)
def test_wrong_sizes_are_refused(sizes):
    with pytest.raises(docsim.UsageError, match=r"such as train=0\.8,test=0\.2; got"):
        docsim.split(["a"], sizes=sizes)


def test_sizes_must_add_up():
    with pytest.raises(docsim.UsageError, match=r"not 100. Did you mean train=0.8,test=0.2\?"):
        docsim.split(["a"], sizes="train=80,test=20")
    assert docsim.split(unrelated(9), sizes="a=.33, b=.33, c=.33").summary[
        "parts"
    ] == dict.fromkeys("abc", 3)


@quietly
def test_a_frame_comes_back_as_frames_and_no_rows_as_empty_parts():
    frame = pd.DataFrame({"text": unrelated(10)}, index=list("abcdefghij"))
    result = docsim.split(frame)
    table = result.to_pandas()
    assert result.filter(frame)["test"].equals(frame[table["part"] == "test"])
    assert "train" in result._repr_html_()
    assert repr(result).startswith("Split(documents=10, parts={'train': 8, 'test': 2}")
    assert docsim.split([]).filter([]) == {"train": [], "test": []}
