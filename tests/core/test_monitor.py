import pytest

import docsim


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(docsim.DocsimWarning) as caught:
        # One is given under a context manager, and one under a cached property.
        docsim.dedupe([{"id": 1, "note": "kite"}] * 2, text="note", against=["heron"])
    assert [warning.filename for warning in caught] == [__file__] * 2
