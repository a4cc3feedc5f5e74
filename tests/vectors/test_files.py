import bz2
import gzip
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models, pre_tokenizers

from docsim.errors import DataError, DocsimWarning, UsageError
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import load_stop_words
from docsim.vectors.words import WordVectors
from tests.texts import split_words

SAMPLE = Path(__file__).parents[2] / "corpora" / "sample.jsonl"
PETS = {"cat": [1, 0], "kitten": [0.8, 0.6], "car": [0, 1]}
TEXT = b"cat 1 0\nkitten 0.8 0.6\ncar 0 1\n"
RECORDS = [word.encode() + b" " + np.array(PETS[word], "<f4").tobytes() for word in PETS]


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="vectors.txt"):
        (tmp_path / name).write_bytes(content)
        return load_word_vectors(tmp_path / name)

    return write_and_load


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("glove.txt", TEXT),
        ("word2vec.txt", b"3 2\n" + TEXT),
        ("fasttext.vec", b"3 2\n" + TEXT.replace(b"\n", b" \n")),
        ("windows.txt", b"\xef\xbb\xbf3 2\r\n" + TEXT.replace(b"\n", b"\r\n") + b"\r\n"),
        ("tabs.tsv", b"\xef\xbb\xbf" + TEXT.replace(b" ", b"\t")),
        ("glove.txt.gz", gzip.compress(TEXT, mtime=0)),
        ("word2vec.bin", b"3 2\n" + b"\n".join(RECORDS) + b"\n"),
        ("packed.bin", b"3 2\n" + b"".join(RECORDS)),
        ("misnamed.txt", b"3 2\n" + b"".join(RECORDS)),
    ],
)
def test_every_format_gives_the_same_table(load, name, content):
    vectors = load(content, name)
    matrix, known = vectors.lookup(["kitten", "dog", "cat"])
    np.testing.assert_array_equal(matrix, np.float32([[0.8, 0.6], [0, 0], [1, 0]]))
    assert known.tolist() == [True, False, True]
    assert vectors.fingerprint == load_word_vectors(PETS).fingerprint
    assert vectors.fingerprint != load_word_vectors(PETS | {"car": [0, 2]}).fingerprint


def test_headerless_file_with_a_spaced_key_and_a_zero_vector(load):
    vectors = load(b"cat 1 0\nsea lion 0 1\npad 0 0\n")
    matrix, known = vectors.lookup(["cat", "sea lion", "pad", "lion"])
    assert len(vectors) == 3
    assert matrix.tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]
    assert known.tolist() == [True, True, False, False]


def test_numbers_as_keys(load):
    assert load(b"1999 1 0\ncat 0 1\n").lookup(["1999"])[0].tolist() == [[1, 0]]
    with pytest.warns(DocsimWarning, match="first line 1"):
        assert len(load(b"route 66 1 0\ncat 0 1\ncar 1 1\n")) == 3


def test_keys_are_folded_and_the_plainest_wins():
    keys = ["cat.", "Cat", "cat", "STRASSE", "Straße", "ﬁn"]
    vectors = load_word_vectors({key: [number] for number, key in enumerate(keys, 1)})
    assert vectors.lookup(["cat", "strasse", "fin"])[0].ravel().tolist() == [3, 4, 6]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b"cat 1 0\ncar 0\n", "line 2: expected a word and 2 numbers"),
        ("a.txt", b"2 2\ncat 1 0\ncar x 1\n", "line 3"),
        ("a.txt", b"4 2\n" + TEXT, "holds 3 vectors, but its first line announces 4"),
        ("a.bin", b"3 2\n" + b"".join(RECORDS)[:-1], "holds 2 vectors"),
        ("a.txt", b"cat nan 0\n", "'cat' holds NaN"),
        ("a.txt", b"cat 1e99 0\n", "'cat' holds NaN or infinity"),
        ("a.txt", b"", "no word vectors"),
        ("a.txt", b'{"text": "not vectors"}\n', "line 1"),
        ("a.txt.gz", gzip.compress(TEXT, mtime=0)[:-9], "cut off"),
        ("a.zip", b"PK\x03\x04", "Unpack"),
        ("a.kv", b"\x80\x04junk", "cannot be read by gensim"),
    ],
)
def test_bad_files_are_refused_by_name(load, name, content, message):
    with pytest.raises(DataError, match=message) as caught:
        load(content, name)
    assert name in str(caught.value)


def test_other_bad_sources(tmp_path):
    for source, message in [
        (tmp_path / "absent.txt", "no such file"),
        (tmp_path, "not a Model2Vec folder"),
        ({"cat": [1, 0], "car": [1]}, "one length"),
    ]:
        with pytest.raises(DataError, match=message):
            load_word_vectors(source)
    with pytest.raises(UsageError, match="encoder"):
        load_word_vectors(len)


def test_a_pickle_is_loaded_only_if_its_name_or_the_user_says_so(tmp_path):
    from gensim.models import KeyedVectors

    keyed = KeyedVectors(2)
    keyed.add_vectors(list(PETS), list(PETS.values()))
    for name in ("pets.kv", "pets.txt"):
        keyed.save(str(tmp_path / name))
    with pytest.raises(UsageError, match="is a pickle"):
        load_word_vectors(tmp_path / "pets.txt")
    (tmp_path / "blob").write_bytes(gzip.compress((tmp_path / "pets.kv").read_bytes()))
    (link := tmp_path / "link.kv.gz").symlink_to("blob")
    for source in (keyed, tmp_path / "pets.kv", link, f"gensim:{tmp_path / 'pets.txt'}"):
        assert load_word_vectors(source).fingerprint == load_word_vectors(PETS).fingerprint


def test_fasttext_places_unseen_words_as_gensim_does(tmp_path):
    from gensim.models.fasttext import FastText, save_facebook_model

    sentences = [["parcel", "arrived", "late"]] * 5
    model = FastText(sentences, vector_size=4, bucket=50, workers=1)
    save_facebook_model(model, str(tmp_path / "parcels.bin"))
    vectors = WordVectors.from_state(load_word_vectors(tmp_path / "parcels.bin").state())
    words = ["parcel", "parcels", "посылка"]
    np.testing.assert_allclose(vectors.lookup(words)[0], model.wv[words], atol=1e-6)
    for suffix, module in [("gz", gzip), ("bz2", bz2), ("xz", lzma)]:
        packed = tmp_path / f"parcels.bin.{suffix}"
        packed.write_bytes(module.compress((tmp_path / "parcels.bin").read_bytes()))
        assert load_word_vectors(packed).fingerprint == vectors.fingerprint


@pytest.mark.parametrize("quantised", [False, True])
def test_model2vec_folder(tmp_path, quantised):
    tokenizer = Tokenizer(models.WordPiece({"[UNK]": 0, "cat": 1, "##s": 2}, unk_token="[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.enable_padding(pad_id=1, length=8)
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    tensors = {"embeddings": np.float16([[9, 9], [1, 0], [0, 2]])}
    if quantised:
        tensors = {
            "embeddings": np.int8([[0, 1], [1, 0]]),
            "mapping": np.array([1, 1, 0]),
            "weights": np.array([5.0, 1, 2]),
        }
    save_file(tensors, tmp_path / "model.safetensors")
    vectors = load_word_vectors(tmp_path)
    for copy in (
        vectors,
        WordVectors.from_state(vectors.state()),
        pickle.loads(pickle.dumps(vectors)),
    ):
        matrix, known = copy.lookup(["cats", "dog", "cat"])
        assert (matrix.tolist(), known.tolist()) == ([[1, 2], [0, 0], [1, 0]], [True, False, True])
    Tokenizer(models.WordPiece({"cat": 0}, unk_token="[UNK]")).save(
        str(tmp_path / "tokenizer.json")
    )
    with pytest.raises(DataError, match="cannot split a word"):
        load_word_vectors(tmp_path).lookup(["dog"])
    (tmp_path / "tokenizer.json").write_text("{")
    with pytest.raises(DataError, match="cannot be read as a Model2Vec"):
        load_word_vectors(tmp_path)


def test_default_vectors_are_sums_of_the_tokenisers_pieces():
    (words,) = split_words([SAMPLE.read_text(encoding="utf-8")])
    words = [*set(words), "zzqxzz", "𐌰𐌱a", "aaaaaaaaa", "hahahahaha", "ж" * 300, ""]
    vectors = load_word_vectors()
    table = vectors.arrays["table"]
    pieces = [vectors.splitter.encode(word[:200], add_special_tokens=False).ids for word in words]
    matrix, known = vectors.lookup(words)
    np.testing.assert_allclose(matrix, [table[ids].sum(0, float) for ids in pieces], 1e-4, 1e-4)
    assert known.tolist() == list(map(bool, words))


def test_a_word_that_is_a_piece_has_exactly_the_vector_that_joining_would_give():
    vectors = load_word_vectors()
    words = [piece[1:] for piece in vectors.splitter.get_vocab() if piece[0] == "▁"]
    words = [word for word in words if word and "▁" not in word]
    encoded = vectors.splitter.encode_batch(words, add_special_tokens=False)
    pieces = [piece for word in encoded for piece in word.ids]
    assert len(pieces) == len(words) > 16_000
    np.testing.assert_array_equal(vectors.lookup(words)[0], vectors.arrays["table"][pieces])


def test_default_vectors_are_saved_by_fingerprint():
    vectors = load_word_vectors()
    assert len(pickle.dumps(vectors)) < 200
    state = vectors.state()
    assert not state.arrays
    # Saved indexes name this value, and would no longer open if it changed.
    assert state.settings["fingerprint"] == "4a6d497cafb159218de377a7b01a53de"
    assert WordVectors.from_state(state) is vectors
    state.settings["fingerprint"] = "0" * 32
    with pytest.raises(DataError, match="not those the index was built with"):
        WordVectors.from_state(state)


def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "words.txt").write_text("oak 1 0\n")
    assert load_word_vectors("~/words.txt").dimensions == 2
    assert "oak" in load_stop_words("~/words.txt").words
