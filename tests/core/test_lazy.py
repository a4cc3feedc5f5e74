import pytest

import docsim


@pytest.mark.parametrize("name", ["lsh", "neighbors", "plot"])
def test_a_public_module_needs_no_import_of_its_own(name, monkeypatch):
    monkeypatch.delitem(vars(docsim), name, raising=False)
    assert getattr(docsim, name).__name__ == f"docsim.{name}"
    assert name in dir(docsim)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="'docsim' has no attribute 'dedup'"):
        _ = docsim.dedup
