"""The paths for large corpora, forced on small ones, and the work that shortcuts save."""

import errno
import random
import re
import sys
import tempfile

import numpy as np
import psutil
import pytest

import docsim
from docsim import learned
from docsim.cluster.linkage import average_linkage
from docsim.core.arrays import strings_from_list
from docsim.duplicates.methods import learned_scoring
from docsim.learned import batches, clusters, fields, paging, records
from docsim.learned.paging import Pager
from tests.duplicates.link.tables import people, write_csv
from tests.texts import SAMPLE, families, read_jsonl, write_jsonl


@pytest.fixture
def mapped(monkeypatch):
    """Make every run page, in tiny tiles. Returns the sizes of the files that were mapped."""
    sizes, write = [], Pager._mapped

    def spy(*arguments):
        sizes.append((array := write(*arguments)).nbytes)
        return array

    monkeypatch.setattr(Pager, "_mapped", spy)
    monkeypatch.setattr(paging, "_MIN_MAPPED_BYTES", 512)
    monkeypatch.setattr(paging, "_WINDOW", 999)
    monkeypatch.setattr(learned_scoring, "MIN_WORKING_MEMORY", 200_000)
    monkeypatch.setattr(learned_scoring, "_READ_BYTES", 5_000)
    monkeypatch.setattr(learned_scoring, "_RESIDENT_PER_ROW", 10**9)
    monkeypatch.setattr("docsim.execution.workspace.Workspace.expect_in_all", lambda *_: None)
    return sizes


def noisy_people(count):
    """Return people, and then half of them with a slip, some copies and a blank row."""
    rows = people(count)
    slips = [row | {"name": row["name"][:3] + row["name"][4:]} for row in rows[::2]]
    return rows + slips + rows[:9] + [dict.fromkeys(rows[0], "")]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"references": 70}, {"blocks": np.arange(200) % 3}])
def test_paging_changes_no_score(seed, options, mapped):
    texts = strings_from_list(families(seed, count=200)[:200])
    expected = learned.score_pairs(texts, **options)
    assert not mapped
    found = learned.score_pairs(texts, pager=Pager(3, room=60_000), **options)
    assert max(mapped) > 60_000
    for name in ("first", "second", "log_odds", "features"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert found.reasons(found.first, found.second) == expected.reasons(found.first, found.second)


def test_a_sweep_visits_every_pair_once_and_two_ranges_at_a_time(monkeypatch):
    pager, random = Pager(1, room=300_000), np.random.default_rng(0)
    first, second = random.integers(1000, size=(2, 5000))
    ranges, tiles = pager.ranges(np.arange(1000) * 500), [set()]
    monkeypatch.setattr(pager, "release", lambda: tiles.append(set()))

    def work(some):
        tiles[-1].update(ranges[first[some]], ranges[second[some]])
        return [first[some] * 1000 + second[some]]

    (found,) = pager.sweep("Testing", first, second, (ranges, ranges), work)
    assert found.tolist() == (first * 1000 + second).tolist()
    assert (ranges.max(), max(map(len, tiles))) == (4, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems release pages when they like")
def test_released_pages_leave_the_process_and_keep_their_values():
    pager, process = Pager(room=1), psutil.Process()
    array = pager.full((5_000_000,), 1, np.int64)
    array += 1
    before = process.memory_info().rss
    pager.release()
    assert before - process.memory_info().rss > 0.9 * array.nbytes
    assert (array == 2).all()


@pytest.mark.parametrize("within", [None, "town"])
def test_a_run_is_the_same_within_any_memory(within, request, monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "MIN_BATCH_ROWS", 60)
    rows = noisy_people(200)
    paths = write_csv(tmp_path / "a.csv", rows[:150]), write_csv(tmp_path / "b.csv", rows[150:])
    options = {"within": within, "text": ["name", "phone"]}

    def run(**resources):
        found = docsim.dedupe(
            list(paths), method="learned", decisions=[(0, 200, True)], **options, **resources
        )
        joined = docsim.link(
            *paths, decisions=[{"left": 0, "right": 50, "duplicate": True}], **options, **resources
        )
        return found.to_arrow(), found.summary["fields"], joined.to_csv()

    expected = run()
    mapped = request.getfixturevalue("mapped")
    assert run(memory="1MB", threads=3) == expected
    assert mapped
    assert run(work_dir=tmp_path / "work") == expected
    assert list((tmp_path / "work").iterdir()) == []


def test_a_budget_that_is_too_small_is_told_the_one_that_serves(monkeypatch, tmp_path):
    monkeypatch.setattr("docsim.learned.candidates._BYTES_PER_TEXT", 1_000_000)
    monkeypatch.setattr(learned_scoring, "_BYTES_PER_ROW", 10**9)
    path = write_jsonl(tmp_path / "a.jsonl", [{"text": it["name"]} for it in people(200)])
    with pytest.warns(docsim.DocsimWarning, match="400 MB: about 551 MB is needed in all"):
        docsim.dedupe(path, method="learned", memory="400MB")
    docsim.dedupe(path, method="learned", memory="552MB")


def test_a_full_disk_is_an_error_with_a_remedy(monkeypatch):
    def refuse(**_options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(docsim.DataError, match=r"No space left.*work_dir"):
        Pager(room=1).full((9,), 0, int)


@pytest.mark.parametrize("seed", range(20))
def test_batches_hold_whole_blocks_and_enough_rows(seed, monkeypatch):
    monkeypatch.setattr(batches, "MIN_BATCH_ROWS", 10)
    random = np.random.default_rng(seed)
    blocks = random.zipf(1.5, 4 * seed) - 2
    found = batches.batches_of_blocks(blocks)
    assert sorted(np.concatenate(found)) == list(range(len(blocks)))
    assert sum(len(set(blocks[rows])) for rows in found) == len(set(blocks))
    assert min(map(len, found)) >= min(10, len(blocks))
    # Without its last block, a batch would be too small.
    assert all(np.sum(blocks[rows] < blocks[rows].max()) < 10 for rows in found[:-1])


def test_joined_batches_answer_as_each_does_alone():
    rows, own = noisy_people(60), [np.arange(0, 100, 2), np.arange(1, 100, 2)]
    parts = []
    for some, names in zip(own, (["name", "phone"], ["town", "name"]), strict=True):
        columns = {name: strings_from_list(rows[at][name] for at in some) for name in names}
        parts.append(learned.score_pairs(columns["name"], fields=columns))
    whole = batches.join_batches(own, lambda calls: [it(parts[at]) for at, it in calls], Pager())
    assert np.all(np.diff(whole.first * whole.size + whole.second) > 0)
    assert len(whole.first) == sum(len(part.first) for part in parts)
    assert sum(it.weight for it in whole.field_weights) == pytest.approx(1)
    for some, part in zip(own, parts, strict=True):
        pairs = some[part.first], some[part.second]
        places = whole.find(np.column_stack(pairs))
        assert np.array_equal(whole.log_odds[places], part.log_odds)
        assert whole.reasons(*pairs) == part.reasons(part.first, part.second)
        count = len(part.field_features)
        columns = [
            whole.field_features.index(it) - len(whole.field_features) for it in part.field_features
        ]
        assert np.array_equal(whole.features[places][:, columns], part.features[:, -count:])
    assert whole.measure(np.array([0]), np.array([1]))[1].tolist() == [-np.inf]


@pytest.mark.parametrize("threshold", [0.05, 0.5, 0.9])
def test_linkage_skips_the_pairs_between_groups_of_matches(threshold, monkeypatch):
    scored, counts = (
        learned.score_pairs(strings_from_list(it["text"] for it in read_jsonl(SAMPLE))),
        [],
    )

    def spy(size, first, *others, **options):
        counts.append(len(first))
        return average_linkage(size, first, *others, **options)

    monkeypatch.setattr(clusters, "average_linkage", spy)
    found, (bounded, *_) = learned.cluster_pairs(scored, threshold=threshold), counts
    counts.clear()
    monkeypatch.setattr(clusters, "components", lambda size, _edges: np.zeros(size))
    assert found.tolist() == learned.cluster_pairs(scored, threshold=threshold).tolist()
    assert bounded < counts[0] == np.isfinite(scored.log_odds).sum()


def test_a_plain_text_is_not_compared_again_as_a_field(monkeypatch):
    counts, compare = [], fields.TextField.compare

    def spy(field, first, second):
        counts.append(len(first))
        return compare(field, first, second)

    monkeypatch.setattr(fields.TextField, "compare", spy)
    scored = learned.score_pairs(strings_from_list(families(1)))
    assert len(counts) == 1  # the sample from which the weights are learned
    assert np.array_equal(scored.measure(scored.first, scored.second)[1], scored.log_odds)


def test_signs_are_sought_only_where_a_line_may_open_with_one(monkeypatch):
    chance = random.Random(0)
    for _ in range(500):
        texts = [
            "".join(chance.choices("--\N{MINUS SIGN}\n\n5$. a", k=size)) for size in (4, 0, 5, 2)
        ]
        expected = [re.sub(r"(?m)^[-\N{MINUS SIGN}](\$?\.?\d)", r"minus \1", it) for it in texts]
        assert records.with_signs(strings_from_list(texts)[1:]).to_pylist() == expected[1:]
    monkeypatch.setattr(records, "pc", None)
    texts = strings_from_list(["a -5", "--\n- 5\n-"])
    assert records.with_signs(texts) is texts
