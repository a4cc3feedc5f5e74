import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_array_equal

from docsim import DocsimWarning, UsageError
from docsim.core.kernels import cache as kernel_cache
from docsim.encoders import cache, encoder
from docsim.encoders.cache import DiskCache
from docsim.encoders.encoder import Encoder
from docsim.encoders.model import SentenceModel
from tests.tiny_models import make_model

TEXTS = ["my card", "the parcel", "is late"]
FILE = "vectors-1.sqlite"


def encode(model, texts=TEXTS, **options):
    return Encoder.named(model).encode(texts, **options)


def test_each_text_is_encoded_once(model, encoded, monkeypatch):
    monkeypatch.setattr(encoder, "_TEXTS_PER_LOOKUP", 2)
    first = encode(model, TEXTS * 2)
    second = encode(model, ["was", *TEXTS])
    assert sorted(encoded) == sorted([*TEXTS, "was"])
    assert_array_equal(first[3:], first[:3])
    assert_array_equal(second[1:], first[:3])


def test_a_second_run_loads_no_model(model):
    encode(model)
    encoder._last_model.clear()
    encode(model)
    assert not encoder._last_model


def test_other_weights_in_the_same_place_get_other_vectors(model):
    before = encode(model)
    assert abs(encode(make_model(model, seed=1)) - before).max() > 0.1


def test_an_interrupted_run_keeps_what_it_did(model, encoded, monkeypatch):
    monkeypatch.setattr(encoder, "_CHARACTERS_PER_THREAD", 1)
    spy = SentenceModel.encode

    def stop_at_the_third(*arguments):
        if len(encoded) == 2:
            raise KeyboardInterrupt
        return spy(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SentenceModel, "encode", stop_at_the_third)
        with pytest.raises(KeyboardInterrupt):
            encode(model, threads=1)
    encode(model)
    assert sorted(encoded) == sorted(TEXTS)


def test_it_holds_no_text_and_only_its_owner_reads_it(model, cache_folder):
    encode(model)
    assert b"parcel" not in (cache_folder / FILE).read_bytes()
    assert (cache_folder / FILE).stat().st_mode & 0o077 == 0


def test_off_writes_nothing(model, encoded, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE", "off")
    assert_array_equal(encode(model), encode(model))
    assert len(encoded) == 2 * len(TEXTS)
    assert list(tmp_path.iterdir()) == [model]


def test_it_keeps_to_its_size_and_drops_the_least_recently_used(cache_folder, monkeypatch):
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE_SIZE", "300KB")
    store, value = DiskCache.from_environment(), bytes(1536)
    store.put({b"favourite": value})
    for tick in range(20):
        monkeypatch.setattr(cache, "_now", lambda tick=tick: tick)
        assert store.get([b"favourite"])
        store.put({bytes([tick, number]): value for number in range(50)})
        assert (cache_folder / FILE).stat().st_size <= 300 * 1024
    assert not store.get([bytes([0, 0]), bytes([10, 0])])
    assert len(store.get([bytes([19, number]) for number in range(50)])) == 50


def test_a_run_larger_than_the_cache_is_whole(model, monkeypatch):
    expected = encode(model)
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE_SIZE", "1KB")
    assert_array_equal(encode(model, ["was", *TEXTS])[1:], expected)


def test_a_wrong_size_is_refused(model, monkeypatch):
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE_SIZE", "plenty")
    with pytest.raises(UsageError, match="DOCSIM_ENCODER_CACHE_SIZE"):
        encode(model)


def test_a_changed_value_is_a_miss(model, cache_folder):
    expected = encode(model)
    with closing(sqlite3.connect(cache_folder / FILE)) as database, database:
        database.execute("UPDATE entries SET value = zeroblob(length(value))")
    assert_array_equal(encode(model), expected)


def test_a_damaged_file_starts_anew(model, cache_folder, encoded):
    expected = encode(model)
    (cache_folder / FILE).write_bytes(b"no database" * 1000)
    with pytest.warns(DocsimWarning, match="was damaged and starts anew"):
        assert_array_equal(encode(model), expected)
    encode(model)
    assert len(encoded) == 2 * len(TEXTS)


def test_a_folder_that_cannot_be_written_is_a_warning(model, cache_folder):
    cache_folder.write_text("a file is in the way")
    with pytest.warns(DocsimWarning, match="Cannot keep vectors.*DOCSIM_ENCODER_CACHE") as caught:
        assert encode(model).shape == (3, 16)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_writers_share_it(cache_folder):
    def write(writer):
        for number in range(5):
            DiskCache.from_environment().put({bytes([writer, number]): bytes([writer])})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    expected = {bytes([it, number]): bytes([it]) for it in range(4) for number in range(5)}
    assert DiskCache.from_environment().get(list(expected)) == expected


def test_without_a_home_folder_it_warns_once_and_encodes(model, tmp_path, monkeypatch):
    def no_account(_):
        raise KeyError

    monkeypatch.setattr(pytest.importorskip("pwd"), "getpwuid", no_account)
    monkeypatch.setattr("docsim.encoders.cache._warned_of", set())
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "DOCSIM_ENCODER_CACHE"):
        monkeypatch.delenv(name, raising=False)
    with pytest.warns(DocsimWarning, match="no home folder") as caught:
        assert len(Encoder.named(model).encode(["my card"])) == 1
    assert len(caught) == 1
    assert not (tmp_path / "~").exists()
    kernel = SimpleNamespace(function=make_model)
    assert list(kernel_cache._folders(kernel)) == [Path(__file__).parents[1] / "__pycache__"]
