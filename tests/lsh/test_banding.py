import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from docsim import UsageError
from docsim.lsh import Bands, plan_bands
from docsim.lsh.banding import sketch_limit


@given(st.floats(0.02, 1), st.floats(0.01, 0.99999))
def test_a_plan_reaches_its_recall_with_no_spare_band(collision, recall):
    plan = plan_bands(collision, recall=recall)
    assert plan.probability(collision) >= recall - 1e-12
    assert (
        plan.bands == 1 or Bands(plan.rows, plan.bands - 1).probability(collision) < recall + 1e-12
    )


def test_a_hopeless_threshold_is_refused():
    with pytest.raises(UsageError, match="Raise the threshold"):
        plan_bands(1e-6)


@pytest.mark.parametrize(("collision", "background"), [("0.8", None), (0.8, 5), (0.8, np.nan)])
def test_a_plan_takes_only_chances(collision, background):
    with pytest.raises(UsageError, match="must be"):
        plan_bands(collision, background=background)


def test_the_probability_of_several_chances():
    assert Bands(2, 1).probability([0.5, 1]).tolist() == [0.25, 1]


def test_keys_agree_where_a_whole_band_does():
    codes = np.random.default_rng(0).integers(-1, 2, (60, 7))
    keys = Bands(rows=3, bands=2).keys(codes)
    agree = (codes[:, None, :6] == codes[None, :, :6]).reshape(60, 60, 2, 3).all(axis=3)
    assert np.array_equal(keys[:, None] == keys[None, :], agree)


def test_sketch_limit_is_the_tail_of_the_binomial():
    assert sketch_limit(0.85, 0.99, bits_per_hash=1) == binom(512, 0.15).isf(0.0005)
    assert sketch_limit(1.0, 0.99) == 0


def test_keys_do_not_depend_on_the_byte_order():
    codes = np.arange(18, dtype="<u4").reshape(2, 9)
    assert np.array_equal(Bands(3, 3).keys(codes.astype(">u4")), Bands(3, 3).keys(codes))
