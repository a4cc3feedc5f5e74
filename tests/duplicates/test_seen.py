"""`--seen`: batches through an index keep the rows that one run over all of them keeps."""

import gzip
import json
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import docsim
from docsim import Index
from docsim.index import saving
from tests import oracles
from tests.texts import CASES, SAMPLE, families, questions, read_jsonl, words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
KITE, HERON, OWL = "the red kite hunts at dawn", "a grey heron waits by the weir", "an owl calls"
SURE = {"shingle": "word:2", "recall": 0.999999}


def in_batches(rows, cuts, **options):
    """The verdicts of all batches as one table, and the ids in the index afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        seen, bounds = Path(folder, "seen.docsim"), pairwise([0, *sorted(cuts), len(rows)])
        files = [write_jsonl(Path(folder, f"{a}-{b}.jsonl"), rows[a:b]) for a, b in bounds]
        tables = [docsim.dedupe(file, seen=seen, **options).to_arrow() for file in files]
        return [row for it in tables for row in without_clusters(it)], Index.load(
            seen
        ).ids.to_pylist()


def without_clusters(table):
    return table.drop_columns("cluster").to_pylist()


@settings(max_examples=40)
@given(
    st.integers(0, 1000),
    st.lists(st.integers(0, 80), max_size=4),
    st.sampled_from([0.4, 0.7, 0.9]),
    st.booleans(),
)
def test_batches_keep_the_rows_of_one_run_and_of_the_oracle(seed, cuts, threshold, has_ids):
    texts = families(seed, 80)
    rows = [{"text": text} | ({"id": f"r{at}"} if has_ids else {}) for at, text in enumerate(texts)]
    found, indexed = in_batches(rows, cuts, threshold=threshold, **SURE)
    assert found == without_clusters(docsim.dedupe(rows, threshold=threshold, **SURE).to_arrow())
    targets = oracles.direct_linkage(oracles.jaccard_matrix(texts, "word:2"), threshold, range(80))
    assert [row["kept"] for row in found] == [target < 0 for target in targets]
    assert indexed == [row["id"] for row in found if row["kept"]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "exact"},
        {"method": "containment", "keep": "first"},
        {"method": "bow", "threshold": 0.8, "recall": 0.999999},
        {"within": "label"},
        {"key": "cluster"},
        {"normalize": "strict", "seed": 5, "memory": "1MB"},
        {"rerank": "wmd", "max_distance": 0.1},
    ],
)
def test_other_methods_and_constraints_go_on_across_batches(options):
    rows = read_jsonl(SAMPLE)
    whole = docsim.dedupe(rows, **options)
    assert 0 < whole.summary["removed"] < 100
    assert in_batches(rows, [100, 101, 250], **options)[0] == without_clusters(whole.to_arrow())


@pytest.mark.parametrize("method", ["tfidf", "embedding", "hybrid"])
def test_word_weights_are_those_of_the_index_and_the_batch_together(cli, method):
    rows, options = read_jsonl(SAMPLE), {"method": method, "threshold": 0.8, "recall": 0.999999}
    earlier = docsim.dedupe(rows[:100], seen="seen.docsim", **options).filter(rows[:100])
    found = docsim.dedupe(rows[100:], seen="seen.docsim", **options).to_arrow()
    expected = docsim.dedupe(earlier + rows[100:], **options).to_arrow()[len(earlier) :]
    assert found["duplicate_of"] == expected["duplicate_of"]
    assert found["similarity"].to_pylist() == pytest.approx(
        expected["similarity"].to_pylist(), abs=1e-5
    )


@pytest.mark.parametrize("method", ["learned", "tfidf", "embedding", "hybrid"])
def test_methods_that_learn_from_the_corpus_find_copies_of_earlier_batches(cli, method):
    rows = read_jsonl(SAMPLE)[:150]
    first = docsim.dedupe(rows, seen="seen.docsim", method=method)
    again = [row | {"id": f"again {row['id']}"} for row in first.filter(rows)]
    assert (
        docsim.dedupe(
            [*again, {"id": "new", "text": OWL}], seen="seen.docsim", method=method
        ).summary["kept"]
        == 1
    )
    index = Index.load("seen.docsim")
    assert len(index) == first.summary["kept"] + 1
    assert index.method == ("jaccard" if method == "learned" else method)


def test_vectors_of_ones_own_are_stored(cli):
    options = {"seen": "seen.docsim", "embedding_column": "v"}
    docsim.dedupe([{"text": KITE, "v": [1.0, 0]}], **options)
    batch = [{"text": OWL, "v": [1.0, 0.01]}, {"text": HERON, "v": [0, 1.0]}]
    assert docsim.dedupe(batch, **options).kept.tolist() == [False, True]
    assert Index.load("seen.docsim").vectors.shape == (2, 2)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.lists(st.integers(0, 40), max_size=4), st.booleans())
def test_records_that_conflict_with_an_earlier_batch_stay(seed, cuts, is_sorted):
    chance, titles = random.Random(seed), [words(20 * at, 20 * at + 9) for at in range(8)]
    values = [(chance.choice(titles), chance.choice(["Aho", "Birch"])) for _ in range(40)]
    rows = [{"title": a, "maker": b} for a, b in (sorted(values) if is_sorted else values)]
    whole = docsim.dedupe(rows, **SURE)
    assert whole.summary["held_back"]
    assert in_batches(rows, cuts, **SURE)[0] == without_clusters(whole.to_arrow())


@pytest.mark.parametrize("seed", range(3))
def test_no_removed_record_conflicts_with_the_row_that_it_names(seed):
    rows = questions(seed)
    found, _ = in_batches(rows, [50, 100])
    removed = {(it["duplicate_of"], it["id"]) for it in found if not it["kept"]}
    matching = docsim.pairs(rows, recall=0.999999)
    assert any(a < 50 <= b for a, b in removed)
    assert removed <= set(zip(matching.a.tolist(), matching.b.tolist(), strict=True))


@pytest.mark.parametrize("name", ["embase-doi.ris", "erratum.ris", "preprint.ris", "thesis.bib"])
def test_citations_one_at_a_time_are_judged_as_together(cli, name):
    whole, kept = docsim.dedupe(CASES / "records" / name), []
    for row in range(len(whole)):
        only = np.where(np.arange(len(whole)) == row, -1, row)
        replace(whole, duplicate_of=only).write(f"{row}-{name}")
        kept += docsim.dedupe(f"{row}-{name}", seen="seen.docsim").kept.tolist()
    assert kept == whole.kept.tolist()


def test_a_keep_rule_orders_the_batch_after_the_index(cli):
    docsim.dedupe([KITE], seen="seen.docsim")
    result = docsim.dedupe([f"{KITE}!!", HERON, f"{HERON}!"], seen="seen.docsim", keep="longest")
    assert result.duplicate_of.tolist() == [0, 3, -1]
    assert result.cluster.tolist() == [0, 1, 1]
    assert result.to_arrow()["duplicate_of"].to_pylist() == [0, 3, None]
    assert [it["docsim_cluster_size"] for it in result.annotate([1, 2, 3])] == [1, 2, 2]
    assert result.summary["seen"] == {"before": 1, "added": 1, "after": 2, "repeat": False}
    assert result.summary["inputs"][0]["duplicate_of"]["seen.docsim"] == 1
    result.save_report("report.html")
    assert "data-pair" in Path("report.html").read_text()


@pytest.mark.parametrize("linkage", ["direct", "connected", "average"])
def test_every_document_of_an_index_counts_even_if_it_is_a_duplicate(cli, linkage):
    chain = [words(0, 9), words(1, 10), words(2, 11)]
    Index.build(chain[:2], method="jaccard", shingle="word:1").save("seen.docsim")
    result = docsim.dedupe([chain[2], OWL], seen="seen.docsim", linkage=linkage)
    assert result.duplicate_of.tolist() == [1, -1]
    assert Index.load("seen.docsim").texts.to_pylist() == [*chain[:2], OWL]


def test_an_index_built_by_hand_keeps_its_method_labels_and_columns(cli):
    rows = [{"id": it[-4:], "text": it, "label": "bird", "year": 2020} for it in (KITE, HERON, OWL)]
    Index.build(rows[:1], method="bm25", columns="year").save("seen.docsim")
    write_jsonl("new.jsonl", [rows[0] | {"id": "copy"}, rows[1]])
    docsim.dedupe("new.jsonl", seen="seen.docsim").write("kept.jsonl")
    assert read_jsonl("kept.jsonl") == [rows[1]]
    write_jsonl("more.jsonl", rows[2:])
    assert "Warning" not in cli("index", "add", "seen.docsim", "more.jsonl").stderr
    index = Index.load("seen.docsim")
    assert [index[row["id"]] for row in rows] == rows
    assert index.info()["columns"] == ["year"]
    hit_columns = index.search("heron", k=1).to_arrow().column_names
    assert hit_columns == ["query", "rank", "id", "similarity", "year"]


def test_an_empty_or_blank_first_batch_settles_no_shingle(cli):
    long = [words(200 * at, 200 * at + 150) for at in range(3)]
    for batch in ([], [" "], long, [KITE, HERON, OWL, "a", "b", "c"]):
        shingle = docsim.dedupe(batch, seen="seen.docsim").summary["shingle"]
    assert shingle == Index.load("seen.docsim").info()["shingle"] == "word:5"
    assert len(Index.load("seen.docsim")) == 10


@pytest.fixture
def days(cli):
    write_jsonl("monday.jsonl", [{"n": "a", "text": KITE}, {"n": "b", "text": f"{KITE} again"}])
    write_jsonl(
        "tuesday.jsonl",
        [{"n": n, "text": it} for n, it in zip("cde", (KITE, HERON, OWL), strict=True)],
    )

    def run(day, *options, **how):
        done = cli("dedupe", day, "--seen", "seen.docsim", "-o", "kept.jsonl", *options, **how)
        return "".join(row["n"] for row in read_jsonl("kept.jsonl")), done.stderr

    assert [run(f"{day}.jsonl")[0] for day in ("monday", "tuesday")] == ["a", "de"]
    return run


def test_a_batch_that_comes_again_keeps_its_rows_and_changes_nothing(days):
    def stored():
        manifest = json.loads(Path("seen.docsim/manifest.json").read_text())
        return manifest["arrays"], manifest["rows_seen"]

    before = stored()
    for day, kept in (("tuesday", "de"), ("monday", "a"), ("tuesday", "de")):
        assert days(f"{day}.jsonl")[0] == kept
    assert "is a batch that seen.docsim has seen" in days("monday.jsonl")[1]
    assert stored() == before


def test_a_batch_is_known_in_another_folder_another_export_or_under_other_options(days):
    Path("moved").mkdir()
    Path("moved/tuesday.jsonl").write_text(Path("tuesday.jsonl").read_text().replace(": ", ":"))
    assert days("moved/tuesday.jsonl")[0] == "de"
    assert days("tuesday.jsonl", "--id", "n")[0] == "de"
    assert Index.load("seen.docsim").ids.to_pylist() == ["0", "d", "e"]
    assert days("monday.jsonl", "--threshold", "0.95")[0] == "ab"
    assert days("tuesday.jsonl")[0] == "de"
    assert sorted(Index.load("seen.docsim").texts.to_pylist()) == [
        HERON,
        OWL,
        KITE,
        f"{KITE} again",
    ]


def test_a_batch_is_known_after_documents_were_added_and_removed(days, cli):
    write_jsonl("more.jsonl", [f"{HERON}!"])
    cli("index", "add", "seen.docsim", "more.jsonl")
    assert days("tuesday.jsonl")[0] == "de"
    cli("index", "remove", "seen.docsim", "0")
    assert days("tuesday.jsonl")[0] == "cde"


def test_the_same_rows_under_another_name_or_other_rows_under_this_one_are_a_new_batch(days):
    Path("wednesday.jsonl.gz").write_bytes(gzip.compress(Path("tuesday.jsonl").read_bytes()))
    assert days("wednesday.jsonl.gz")[0] == ""
    write_jsonl("tuesday.jsonl", [{"n": "f", "text": OWL}, {"n": "g", "text": "a wren sings"}])
    assert days("tuesday.jsonl")[0] == "g"


@pytest.mark.parametrize("has_ids", [False, True])
def test_a_folder_that_has_grown_keeps_its_earlier_outputs(cli, has_ids):
    rows = [
        {"text": text} | {"id": at} if has_ids else {"text": text}
        for at, text in enumerate(families(4, 90))
    ]
    Path("in").mkdir()
    for week in range(3):
        write_jsonl(f"in/{week}.jsonl", rows[30 * week : 30 * week + 30])
        messages = cli("dedupe", "in", "--seen", "seen.docsim", "-o", "out").stderr
        assert ("has grown or been mended" in messages) == (week > 0)
        cli(
            "dedupe",
            "-",
            "--seen",
            "seen.docsim",
            "--json",
            stdin=json.dumps({"text": words(20 * week, 20 * week + 9)}),
        )
    kept = [row for week in range(3) for row in read_jsonl(f"out/{week}.jsonl")]
    assert kept == docsim.dedupe(rows).filter(rows)
    indexed = Index.load("seen.docsim").texts.to_pylist()
    assert (
        sum(bool(it.strip()) for it in indexed)
        == sum(bool((it["text"] or "").strip()) for it in kept) + 3
    )


def test_a_mended_file_keeps_its_rows_unless_the_output_is_new(days):
    mended = [*read_jsonl("tuesday.jsonl"), {"n": "f", "text": "a wren sings"}]
    write_jsonl("tuesday.jsonl", mended)
    assert days("tuesday.jsonl")[0] == days("tuesday.jsonl")[0] == "def"
    Path("kept.jsonl").unlink()
    write_jsonl("tuesday.jsonl", [*mended, {"n": "g", "text": "a jay screams"}])
    assert days("tuesday.jsonl")[0] == "g"
    assert len(Index.load("seen.docsim")) == 5


def test_a_script_of_several_days_can_be_run_again_after_one_is_mended(cli):
    rows = read_jsonl(SAMPLE)

    def script():
        for day in ("monday", "tuesday"):
            cli("dedupe", f"{day}.jsonl", "--seen", "seen.docsim", "-o", f"kept-{day}.jsonl")
        return read_jsonl("kept-monday.jsonl"), read_jsonl("kept-tuesday.jsonl")

    write_jsonl("monday.jsonl", rows[:100])
    write_jsonl("tuesday.jsonl", rows[50:150])
    monday, tuesday = script()
    late = {"id": "late", "text": OWL}
    write_jsonl("monday.jsonl", [*rows[:100], late, tuesday[0] | {"id": "copy"}])
    assert script() == script() == ([*monday, late], tuesday)
    assert len(Index.load("seen.docsim")) == len(monday) + len(tuesday) + 1


def test_a_rolling_export_gives_only_its_new_rows_and_says_what_it_overwrites(cli):
    rows, kept = read_jsonl(SAMPLE), []
    for start in (0, 30, 60):
        write_jsonl("export.jsonl", rows[start : start + 100])
        messages = cli("dedupe", "export.jsonl", "--seen", "seen.docsim", "-o", "new.jsonl").stderr
        assert ("which this run overwrites" in messages) == (start == 30)
        kept += read_jsonl("new.jsonl")
    assert kept == docsim.dedupe(rows[:160]).filter(rows[:160])
    write_jsonl("export.jsonl", rows[:100])
    cli("dedupe", "export.jsonl", "--seen", "seen.docsim", "-o", "first.jsonl")
    assert read_jsonl("first.jsonl") == docsim.dedupe(rows[:100]).filter(rows[:100])


def test_a_citation_is_found_by_the_doi_of_an_earlier_batch(cli):
    title, kept = "Moss growth on north walls of old barns", []
    for day, (heading, doi) in enumerate(
        [(title, 1), (f"{title}: a survey", 1), (f"{title} too", 2)]
    ):
        Path(f"{day}.ris").write_text(
            f"TY  - JOUR\nTI  - {heading}\nDO  - 10.5555/m{doi}\nER  - \n"
        )
        kept += docsim.dedupe(f"{day}.ris", seen="seen.docsim", threshold=0.999).kept.tolist()
    assert kept == [True, False, True]


def test_a_pipe_and_a_list_are_known_too(days):
    piped = json.dumps({"n": "f", "text": "a wren sings"})
    assert [days("-", stdin=piped)[0] for _ in range(2)] == ["f", "f"]
    assert [
        docsim.dedupe(["a jay screams"], seen="seen.docsim").summary["kept"] for _ in range(2)
    ] == [1, 1]
    assert len(Index.load("seen.docsim")) == 5


def test_two_sheets_of_a_workbook_are_two_batches(cli):
    import openpyxl

    book = openpyxl.Workbook()
    for name, texts in (("May", [KITE, OWL]), ("June", [KITE, HERON])):
        sheet = book.create_sheet(name)
        for text in ("text", *texts):
            sheet.append([text])
    book.save("months.xlsx")
    for name in ("May", "June"):
        docsim.dedupe("months.xlsx", sheet=name, seen="seen.docsim")
    assert Index.load("seen.docsim").texts.to_pylist() == [KITE, OWL, HERON]


def test_a_first_batch_can_be_run_again_with_other_settings(cli):
    write_jsonl("a.jsonl", [KITE, KITE.upper()])
    docsim.dedupe("a.jsonl", seen="seen.docsim")
    docsim.dedupe("a.jsonl", seen="seen.docsim", normalize="strict", shingle="word:2")
    facts = Index.load("seen.docsim").info()
    assert (facts["documents"], facts["normalize"], facts["shingle"]) == (2, "strict", "word:2")


def test_ids_that_an_earlier_batch_has_too_are_named(days):
    write_jsonl("wednesday.jsonl", [{"id": 0, "n": "f", "text": "a wren sings"}])
    kept, messages = days("wednesday.jsonl")
    assert kept == "f"
    assert "1 id is repeated ('0')" in messages
    assert "--replace" not in messages


def test_a_failed_output_leaves_the_index_and_a_failed_save_is_completed(days, monkeypatch):
    write_jsonl("wednesday.jsonl", [{"n": "f", "text": "a wren sings"}])
    days("wednesday.jsonl", "--clusters", "/dev/full", code=1)
    assert len(Index.load("seen.docsim")) == 3
    with monkeypatch.context() as patch:
        patch.setattr(saving, "_commit", lambda *_: open("/dev/null/x"))  # noqa: PTH123, SIM115
        assert days("wednesday.jsonl", code=1)[0] == "f"
    assert days("wednesday.jsonl")[0] == "f"
    assert len(Index.load("seen.docsim")) == 4


def test_runs_at_the_same_time_take_turns(cli):
    batches = [[KITE, words(20 * at, 20 * at + 9)] for at in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda it: docsim.dedupe(it, seen="seen.docsim"), batches))
    assert sum(it.summary["kept"] for it in results) == len(Index.load("seen.docsim")) == 5


@pytest.mark.integration
@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_after_a_kill_at_any_step_the_same_command_completes_the_batch(tmp_path):
    rows = [{"id": at, "text": text} for at, text in enumerate(families(7, 90))]
    batches = [
        write_jsonl(tmp_path / f"{at}.jsonl", rows[30 * at : 30 * at + 30]) for at in range(3)
    ]
    script = Path(__file__).with_name("kill_batches.py")
    subprocess.run([sys.executable, script, tmp_path, *batches], check=True, capture_output=True)

    def ids_in(folder, role):
        return [row["id"] for file in sorted(folder.glob(f"{role}-*")) for row in read_jsonl(file)]

    expected, states = np.flatnonzero(docsim.dedupe(rows).kept).tolist(), []
    for folder in (it for it in tmp_path.iterdir() if it.name.isdecimal()):
        assert (
            ids_in(folder, "kept") == Index.load(folder / "seen.docsim").ids.to_pylist() == expected
        )
        assert sorted(expected + ids_in(folder, "removed")) == list(range(90))
    for folder in tmp_path.glob("*-killed/*"):
        index, kept = folder / "seen.docsim", ids_in(folder, "kept")
        indexed = Index.load(index).ids.to_pylist() if index.exists() else []
        assert indexed == kept[: len(indexed)]  # the index is never ahead of the outputs
        states.append(((folder / f"kept-{folder.name}").exists(), indexed == kept))
    assert len(states) >= 30
    assert set(states) == {(False, True), (True, False), (True, True)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--seen seen.docsim --against b.jsonl", "do not combine"),
        ("--seen seen.docsim --stream", "takes no --seen"),
        ("--seen seen.docsim --scheduler local", "--seen does not run distributed"),
        ("--seen b.jsonl", "exists and is not an index"),
        ("--seen in/seen.docsim", "lies inside the input"),
        ("--seen out -o out/", "lies inside the index"),
        ("--seen plain.docsim --within n", "holds no column 'n'"),
        ("--seen model.docsim", "is a classifier"),
    ],
)
def test_what_cannot_work_is_refused_and_leaves_nothing(cli, arguments, message):
    Path("in").mkdir()
    for name in ("in/a.jsonl", "b.jsonl"):
        write_jsonl(name, [{"n": 1, "text": KITE}])
    Index.build([KITE], method="jaccard").save("plain.docsim")
    docsim.KNNClassifier(method="tfidf", k=1).fit([KITE, OWL], ["a", "b"]).save("model.docsim")
    before = {path for path in Path().rglob("*") if "lock" not in path.name}
    assert message in cli("dedupe", "in", *arguments.split(), code=2).stderr
    assert {path for path in Path().rglob("*") if "lock" not in path.name} == before


def test_an_index_of_texts_alone_still_holds_back_what_they_show(cli):
    people = [{"name": "Maria Lindqvist", "street": "Storgatan 14, Uppsala", "born": 1971}]
    people += [people[0] | {"born": 1998}, people[0] | {"name": "MARIA LINDQVIST"}]
    docsim.dedupe(people[:1], seen="seen.docsim", conflicts="ignore")
    with pytest.warns(docsim.DocsimWarning, match="holds only the texts of 1 of its documents"):
        assert docsim.dedupe(people[1:], seen="seen.docsim").kept.tolist() == [True, False]


def test_what_an_index_stores_for_later_batches(cli):
    """These names and this JSON are a stored format."""
    write_jsonl("a.jsonl", [{"title": KITE, "maker": "Aho", "sku": "X1"}])
    docsim.dedupe("a.jsonl", seen="seen.docsim", key="sku")
    manifest = json.loads(Path("seen.docsim/manifest.json").read_text())
    marks = ["c3743b89e12d3719748e75a9604e6707", "2980ac1c4c0c31d7d039bd167025406d"]
    ledger = {"created": True, "fields": False, "batches": dict.fromkeys(marks, 0), "extends": {}}
    assert manifest["extras"] == {"seen": ledger}
    stored = Index.load("seen.docsim")._contents.collection.columns
    content = json.dumps([[["title", 0, KITE], ["maker", 2, "Aho"]], "", "", ["title"]])
    expected = {"docsim:column:sku": "X1", "docsim:batch": 0, "docsim:content": content}
    assert pa.table(stored).to_pylist() == [expected]
