import zipfile

import fsspec
import pytest

from docsim.errors import DataError
from docsim.io import Corpus
from docsim.io.formats.table import format_of_name


def texts(url):
    with Corpus(url, {}) as corpus:
        return corpus.read().texts.to_pylist()


@pytest.mark.parametrize("pattern", ["", "/", "/**", "/**/*.jsonl"])
def test_each_remote_file_is_read_once(pattern):
    memory = fsspec.filesystem("memory")
    memory.pipe({"/m/a.jsonl": b'{"text": "oak"}', "/m/deep/b.jsonl": b'{"text": "elm"}'})
    try:
        assert texts(f"memory://m{pattern}") == ["oak", "elm"]
    finally:
        memory.rm("/m", recursive=True)


@pytest.mark.parametrize(
    ("inside", "expected"),
    [("a.csv", ["oak"]), ("*.csv", ["oak"]), ("deep", ["elm"]), ("**", ["oak", "elm"])],
)
def test_files_in_an_archive(tmp_path, inside, expected):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", "text\noak\n")
        archive.writestr("deep/b.csv", "text\nelm\n")
    assert texts(f"zip://{inside}::{tmp_path}/all.zip") == expected


@pytest.mark.parametrize("name", ["missing.zip", "damaged.zip"])
def test_an_archive_that_cannot_be_opened(tmp_path, name):
    (tmp_path / "damaged.zip").write_text("no archive")
    with pytest.raises(DataError, match="cannot be read"):
        texts(f"zip://a.csv::{tmp_path / name}")


@pytest.mark.parametrize("url", ["simplecache::memory://a.csv", "http://[::1]/a.csv?page=2"])
def test_the_format_of_a_url(url):
    assert format_of_name(url) == "csv"
