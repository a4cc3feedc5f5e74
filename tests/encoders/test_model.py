"""A model's vectors against a slow oracle, and what a model's folder may hold."""

import json
import shutil
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import load_file, save_file

from docsim import DataError, DocsimWarning, UsageError
from docsim.core.monitor import Monitor, watching
from docsim.encoders.backends import OnnxTransformer
from docsim.encoders.config import files_in, read_config
from docsim.encoders.encoder import Encoder
from docsim.encoders.model import PieceTokenizer
from tests.tiny_models import (
    MAX_TOKENS,
    WORDS,
    change_json,
    export,
    export_apart,
    make_model,
    token_ids,
    token_vectors,
    unit,
    write_json,
)

TEXTS = ["My card was declined", "the parcel is late", "late", "odd ☃ card", "late"]
PROMPTS = {"query": "query: ", "passage": "passage: "}


def encode(path, texts=TEXTS, **options):
    return Encoder.named(path).encode(texts, **options)


def assert_close(found, expected):
    assert_allclose(found, expected, atol=2e-5)


def random_texts(count):
    random = np.random.default_rng(0)
    return [" ".join(random.choice(WORDS, random.integers(1, 40))) for _ in range(count)]


@pytest.mark.parametrize(
    ("pooling", "oracle"),
    [
        ({"pooling_mode_mean_tokens": True}, lambda x: x.mean(0)),
        ({"pooling_mode_cls_token": True}, lambda x: x[0]),
        ({"pooling_mode": "max"}, lambda x: x.max(0)),
        ({"pooling_mode": "lasttoken"}, lambda x: x[-1]),
        ({"pooling_mode": "mean_sqrt_len_tokens"}, lambda x: x.sum(0) / np.sqrt(len(x))),
        ({"pooling_mode": "weightedmean"}, lambda x: np.average(x, 0, range(1, len(x) + 1))),
        ({"pooling_mode": ["mean", "cls"]}, lambda x: np.append(x.mean(0), x[0])),
    ],
)
def test_pools_as_the_model_says(tmp_path, pooling, oracle):
    model = make_model(tmp_path / "m", pooling=pooling, normalize=False)
    assert_close(encode(model), [oracle(token_vectors(model, text)) for text in TEXTS])


def test_applies_the_dense_layer_then_normalises_then_truncates(tmp_path):
    model = make_model(tmp_path / "m", dense=True, truncate_dim=5)
    dense = load_file(model / "2_Dense/model.safetensors")
    means = np.array([token_vectors(model, text).mean(0) for text in TEXTS])
    expected = unit(np.tanh(means @ dense["linear.weight"].T + dense["linear.bias"]))
    assert_close(encode(model), expected[:, :5])


@pytest.mark.parametrize(("include_prompt", "start"), [(True, 0), (False, 3)])
def test_queries_and_documents_get_their_prompts(tmp_path, include_prompt, start):
    pooling = {"pooling_mode": "mean", "include_prompt": include_prompt}
    model = make_model(tmp_path / "m", pooling=pooling, prompts=PROMPTS)
    for role, prompt in [("query", "query: "), ("document", "passage: ")]:
        expected = [unit(token_vectors(model, prompt + text)[start:].mean(0)) for text in TEXTS]
        assert_close(encode(model, role=role), expected)


def test_a_default_prompt_serves_both_roles(tmp_path, encoded):
    model = make_model(tmp_path / "m", prompts={"sts": "my "}, default_prompt_name="sts")
    encode(model, ["card"], role="query")
    encode(model, ["parcel"])
    assert encoded == ["my card", "my parcel"]


def test_a_guessed_pooling_is_reported(model):
    (model / "modules.json").unlink()
    with pytest.warns(DocsimWarning, match="does not say how it pools"):
        assert_close(encode(model), [token_vectors(model, text).mean(0) for text in TEXTS])


def test_reads_half_precision_and_the_names_of_old_checkpoints(model):
    expected, weights = encode(model), load_file(model / "model.safetensors")
    renamed = {
        f"bert.{name}".replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"): it
        for name, it in weights.items()
    }
    save_file({k: it.astype(np.float16) for k, it in renamed.items()}, model / "model.safetensors")
    assert_allclose(encode(model), expected, atol=2e-3)


def test_a_long_text_is_the_mean_of_its_pieces_by_length(model):
    first, second = "card " * (MAX_TOKENS - 2), "the parcel is late"
    vectors = encode(model, [first, second, first + second])
    assert_close(vectors[2], unit((MAX_TOKENS - 2) * vectors[0] + 4 * vectors[1]))


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    folder = make_model(tmp_path_factory.mktemp("pieces"))
    # Real models' files bring such a setting, which would cut texts off unseen.
    cut = {"max_length": 8, "strategy": "LongestFirst", "stride": 0}
    change_json(folder / "tokenizer.json", truncation=cut)
    return PieceTokenizer(read_config("tiny", folder, files_in(folder)))


@given(
    words=st.lists(st.sampled_from([*WORDS, "odd", "x" * 40, "☃"]), max_size=60),
    prompt=st.sampled_from(["", "query: "]),
)
def test_pieces_fit_and_hold_each_token_once_after_the_prompt(tokenizer, words, prompt):
    text, head = " ".join(words), token_ids(prompt)[:-1]
    pieces = [piece.ids for piece in tokenizer.split(text, prompt)]
    assert all(len(ids) <= MAX_TOKENS and ids[: len(head)] == head for ids in pieces)
    assert [it for ids in pieces for it in ids[len(head) : -1]] == token_ids(text)[1:-1]


def test_pieces_end_between_words(tokenizer):
    assert [piece.length for piece in tokenizer.split("card " * 12 + "odd card", "")] == [12, 4]


def test_a_vector_depends_on_neither_batch_nor_threads(model, monkeypatch):
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE", "off")
    texts, encoder = random_texts(150), Encoder.named(model)
    alone = [encoder.encode([text], threads=1)[0] for text in texts]
    assert_array_equal(encoder.encode(texts, threads=3), alone)


def test_batches_by_length_without_padding(model, monkeypatch):
    shapes, run = [], OnnxTransformer.run
    monkeypatch.setattr(
        OnnxTransformer, "run", lambda it, ids, n: shapes.append(ids.shape) or run(it, ids, n)
    )
    encode(model, ["card", "my card", "late", "the parcel", "was"])
    assert sorted(shapes) == [(2, 4), (3, 3)]


def test_reports_progress_in_steps(model, monkeypatch):
    monkeypatch.setattr("docsim.encoders.encoder._CHARACTERS_PER_THREAD", 500)
    stages = {}

    class Recorder(Monitor):
        @contextmanager
        def stage(self, name, total):
            stages[name] = total, (amounts := [])
            yield amounts.append

    with watching(Recorder()):
        encode(model, random_texts(40), threads=1)
    total, amounts = stages["Encoding"]
    assert len(amounts) > 3
    assert sum(amounts) == total


def test_runs_a_models_own_onnx_file_and_never_the_quantised_one(model):
    table = export(model, "onnx/model.onnx")
    export(model, "onnx/model_int8.onnx", quantised=True)
    (model / "model.safetensors").unlink()
    assert_close(encode(model), [unit(table[token_ids(text)].mean(0)) for text in TEXTS])
    (model / "onnx/model.onnx").unlink()
    with pytest.raises(DataError, match=r"model_int8\.onnx may be quantised.*give its path"):
        encode(model)


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize(
    "files", [("model.onnx_data", "Constant_7_attr__value"), ("data/é", "./" + "long" * 40)]
)
def test_external_data_has_any_name_and_may_be_linked(model, tmp_path, files, is_linked):
    table = export_apart(model, "onnx/model.onnx", *files)
    for number, file in enumerate(files_in(model) if is_linked else []):
        (tmp_path / str(number)).mkdir()  # as the hub's cache keeps what came through Xet
        (model / file).symlink_to((model / file).rename(tmp_path / str(number) / "blob"))
    assert_close(encode(model), [unit(table[token_ids(text)].mean(0)) for text in TEXTS])


def test_external_data_counts_in_the_fingerprint_and_must_be_there(model):
    export_apart(model, "model.onnx", "table", "shift")
    before = encode(model)
    (model / "shift").write_bytes(bytes((model / "shift").stat().st_size))
    assert not np.allclose(encode(model), before)
    (model / "shift").unlink()
    with pytest.raises(DataError, match=r"lacks 'shift', which holds weights of model\.onnx"):
        encode(model)


def test_external_data_outside_the_model_is_refused(model):
    export_apart(model, "model.onnx", "table", "../shift")
    with pytest.raises(DataError, match=r"lacks '\.\./shift'"):
        encode(model)


def test_quantised_weights_by_their_path_do_not_depend_on_the_batch(model, monkeypatch):
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE", "off")
    export(model, "onnx/model_int8.onnx", quantised=True)
    encoder = Encoder.named(model / "onnx/model_int8.onnx")
    assert encoder != Encoder.named(model)
    assert_array_equal(encoder.encode(WORDS), [encoder.encode([word])[0] for word in WORDS])


def test_another_architecture_says_what_to_install(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    change_json(model / "config.json", model_type="mpnet")
    with pytest.raises(UsageError, match=r"no ONNX weights.*pip install sentence-transformers"):
        encode(model)


def test_without_the_extra_it_says_what_to_install(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(UsageError, match=r"needs onnxruntime.*\[encoders\]"):
        encode(model)


@pytest.mark.parametrize("place", ["config.json", "modules.json"])
def test_a_model_that_needs_its_own_code_is_refused(model, place):
    (model / "own.py").write_text(f"open({str(model / 'ran')!r}, 'w')")
    if place == "config.json":
        change_json(model / place, auto_map={"AutoModel": "own.Model"})
    else:
        write_json(model / place, [{"type": "own.Transformer", "path": ""}])
    with pytest.raises(DataError, match="code of its own, which docsim never runs"):
        encode(model)
    assert not (model / "ran").exists()


def test_pickled_weights_are_refused(model):
    (model / "model.safetensors").rename(model / "pytorch_model.bin")
    with pytest.raises(DataError, match="pickle, which docsim never loads"):
        encode(model)


@pytest.mark.parametrize(
    "file", ["model.safetensors", "tokenizer.json", "config.json", "1_Pooling/config.json"]
)
@pytest.mark.parametrize("damage", ["cut", "empty", "gone"])
def test_a_damaged_folder_gets_a_message_that_names_it(model, file, damage):
    data = (model / file).read_bytes()
    (model / file).write_bytes(data[: len(data) // 2 if damage == "cut" else 0])
    if damage == "gone":
        (model / file).unlink()
    with pytest.raises(DataError, match=r"(?i)save") as error:
        encode(model)
    assert str(model) in str(error.value)


@pytest.mark.parametrize("name", ["", "./absent", "a/b/c", "two words", "https://example.org/m"])
def test_what_is_neither_folder_nor_name_is_refused(name):
    with pytest.raises(UsageError, match="There is no folder"):
        Encoder.named(name)


def test_a_bare_name_is_one_of_sentence_transformers():
    assert Encoder.named("all-MiniLM-L6-v2").name == "sentence-transformers/all-MiniLM-L6-v2"


def test_the_fingerprint_follows_the_model_and_not_its_place(model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "copy")
    change_json(copy / "config.json", transformers_version="99")
    assert Encoder.named(copy) == Encoder.named(model)
    changes = [
        {"seed": 1},
        {"pooling": {"pooling_mode": "cls"}},
        {"normalize": False},
        {"dense": True},
        {"prompts": PROMPTS},
        {"truncate_dim": 4},
    ]
    others = [make_model(tmp_path / f"m{at}", **change) for at, change in enumerate(changes)]
    tokens = json.loads((copy / "tokenizer.json").read_text())
    change_json(copy / "tokenizer.json", normalizer=tokens["normalizer"] | {"lowercase": False})
    assert len({Encoder.named(it) for it in [model, copy, *others]}) == len(others) + 2
