import pytest

import docsim
from docsim.core.lazy import deferred


@pytest.mark.parametrize("name", ["lsh", "neighbors", "plot"])
def test_a_public_module_needs_no_import_of_its_own(name, monkeypatch):
    monkeypatch.delitem(vars(docsim), name, raising=False)
    assert getattr(docsim, name).__name__ == f"docsim.{name}"
    assert name in dir(docsim)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="'docsim' has no attribute 'dedup'"):
        _ = docsim.dedup


def test_a_deferred_value_is_made_only_for_a_public_attribute():
    made = []
    value = deferred(lambda text: made.append(text) or text, "kite")
    assert not hasattr(value, "__wrapped__")
    assert not made
    assert (value.upper(), value.upper(), made) == ("KITE", "KITE", ["kite"])
