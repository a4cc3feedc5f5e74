import pytest

import docsim.lsh


def test_every_public_name_loads():
    assert [getattr(docsim.lsh, name).__name__ for name in dir(docsim.lsh)] == docsim.lsh.__all__
    with pytest.raises(AttributeError, match="Nothing"):
        _ = docsim.lsh.Nothing
