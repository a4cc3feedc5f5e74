"""What `dedupe` and `trim` share of running on threads or on Dask."""

import numpy as np
import pytest

import docsim
from docsim.execution.dask_cluster import ShardedCorpus
from docsim.execution.executor import Executor, rereading
from docsim.io import Corpus
from docsim.options import RunOptions
from tests.texts import write_jsonl


@pytest.mark.parametrize("seed", range(5))
def test_rows_are_located_in_their_shards(seed):
    chance = np.random.default_rng(seed)
    sizes = chance.integers(0, 4, 12).tolist()
    places = [(shard, row) for shard, size in enumerate(sizes) for row in range(size)]
    rows = np.flatnonzero(chance.random(len(places) + 6) < 0.6) - 3  # some lie outside
    sharded = ShardedCorpus(None, [], np.cumsum([0, *sizes]), 0)
    found = {
        row: (shard, own)
        for shard, own_rows, part in sharded.locate(rows)
        for row, own in zip(rows[part].tolist(), own_rows.tolist(), strict=True)
    }
    assert found == {row: places[row] for row in rows.tolist() if 0 <= row < len(places)}


@pytest.mark.parametrize("fails", [False, True])
def test_a_changed_input_is_reported_after_a_second_pass(tmp_path, fails):
    path = write_jsonl(tmp_path / "in.jsonl", ["red kite"])

    def second_pass():
        with Corpus(path, {}) as corpus, rereading(corpus):
            write_jsonl(path, ["a blue heron"])
            if fails:
                raise IndexError

    with pytest.raises(docsim.DataError, match="changed during the run"):
        second_pass()


def test_a_changed_input_does_not_hide_an_interrupt(tmp_path):
    path = write_jsonl(tmp_path / "in.jsonl", ["red kite"])

    def second_pass():
        with Corpus(path, {}) as corpus, rereading(corpus):
            write_jsonl(path, ["a blue heron"])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        second_pass()


def test_only_a_distributed_run_refuses_a_local_feature():
    with Executor(RunOptions(), {"This": True}) as executor:
        assert not executor.is_distributed
    with pytest.raises(docsim.UsageError, match="That does not run distributed"):
        Executor(RunOptions(scheduler="local"), {"This": False, "That": True})
