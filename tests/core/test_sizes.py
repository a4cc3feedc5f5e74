import pytest

from docsim import UsageError
from docsim.core.resources import format_size, parse_size


@pytest.mark.parametrize(
    ("size", "count"), [(4096, 4096), ("1GB", 10**9), ("1.5 gib", 3 * 2**29), ("2k", 2000)]
)
def test_sizes(size, count):
    assert parse_size("memory", size) == count


@pytest.mark.parametrize("size", ["", "0", "-1GB", "GB", "4 apples"])
def test_other_words_are_refused(size):
    with pytest.raises(UsageError, match="memory must be a size"):
        parse_size("memory", size)


def test_format():
    assert [format_size(n) for n in (12, 999_600, 188_493_970)] == ["12 B", "1 MB", "188 MB"]
