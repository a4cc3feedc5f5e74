import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from docsim.errors import UsageError
from docsim.lsh import Bands, plan_near


@given(st.floats(0.5, 1), st.floats(0, 0.9), st.integers(1, 10**9), st.floats(0.5, 0.999))
def test_plans_keep_the_recall_with_one_far_point_a_bucket(near, share, size, recall):
    bands = plan_near(near, background=near * share, size=size, recall=recall)
    assert -math.expm1(bands.bands * math.log1p(-min(near**bands.rows, 1 - 1e-16))) >= recall - 1e-9
    assert size * (near * share) ** bands.rows <= 1 + 1e-9
    limited = plan_near(near, background=near * share, size=size, recall=recall, max_bands=10)
    assert limited.bands <= 10
    assert limited.probability(near) >= recall - 1e-9


def test_tables_grow_as_size_to_the_rho():
    plan = plan_near(0.5, background=0.25, size=4**10)
    assert plan.bands == pytest.approx(2**10 * math.log(100), rel=0.01)
    assert plan_near(1, background=1, size=10) == Bands(256, 1)


@pytest.mark.parametrize(
    ("near", "far", "options", "message"),
    [
        (0, 0, {}, "collision"),
        (0.5, 0.6, {}, "background"),
        (0.5, 0.2, {"recall": 1}, "recall"),
        (0.1, 0.05, {"max_bands": 5}, "at least 44 bands"),
    ],
)
def test_impossible_plans_are_refused(near, far, options, message):
    with pytest.raises(UsageError, match=message):
        plan_near(near, background=far, size=100, **options)
