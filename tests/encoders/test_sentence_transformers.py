"""sentence-transformers as the oracle, and as the fallback. `make test-pytorch` runs these."""

from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose

from docsim.encoders.encoder import Encoder
from tests.encoders.settings import EMPTY_PROMPTS, HARMLESS, REFUSED, with_settings
from tests.pretrained import ENGLISH, MULTILINGUAL, require_model, skip_outside_ci
from tests.tiny_models import change_json, make_model, write_json

pytestmark = pytest.mark.pytorch

SHORT = ["My card was declined", " the parcel\tis late\n", "odd ☃"]
AWKWARD = [
    *SHORT,
    "Meine Karte wurde abgelehnt.",
    "Моя посылка  опаздывает",
    "我的卡被拒绝了。",
    "ΟΔΟΣ İstanbul ﬁn ½ é e\u0301 \u200b👩‍👩‍👧\x00",
    "[SEP] <s> x += 1 </s>",
    "a" * 150,
]


@pytest.fixture(scope="module")
def load():
    if not find_spec("sentence_transformers"):
        skip_outside_ci("This needs sentence-transformers.")
    from sentence_transformers import SentenceTransformer

    return lambda name: SentenceTransformer(str(name), device="cpu")


def assert_same(name, peer, texts):
    ours = Encoder.named(name)
    assert_allclose(ours.encode(texts), peer.encode_document(texts), atol=2e-5)
    assert_allclose(ours.encode(texts, role="query"), peer.encode_query(texts), atol=2e-5)


@pytest.mark.parametrize("name", [ENGLISH, MULTILINGUAL])
def test_the_recommended_models_give_its_vectors(load, name):
    assert_same(name, load(require_model(name)), AWKWARD)


@pytest.mark.parametrize("activation", ["gelu", "relu"])  # the second is no plain BERT
@pytest.mark.parametrize(
    "settings",
    [
        {"dense": True, "truncate_dim": 5},
        {"pooling": {"pooling_mode": "weightedmean", "include_prompt": False}, "normalize": False},
        {"pooling": {"pooling_mode": "cls", "include_prompt": False}},
    ],
)
def test_a_folder_gives_its_vectors_as_written_and_as_saved_by_it(
    load, tmp_path, activation, settings
):
    prompts = {"query": "query: ", "document": "passage: "}
    model = make_model(tmp_path / "m", prompts=prompts, **settings)
    change_json(model / "config.json", hidden_act=activation)
    peer = load(model)
    peer.save(str(tmp_path / "saved"), create_model_card=False)
    for folder in (model, tmp_path / "saved"):
        assert_same(folder, peer, SHORT)


@pytest.mark.parametrize("usage", [usage for usage, _ in EMPTY_PROMPTS])
def test_an_empty_prompt_gives_its_vectors(load, tmp_path, usage):
    model = make_model(tmp_path / "m", **usage)
    assert_same(model, load(model), SHORT)


def test_the_settings_that_we_pass_over_change_none_of_its_vectors(load, model):
    assert_same(with_settings(model, HARMLESS), load(model), SHORT)


@pytest.mark.parametrize("files", [files for files, _ in REFUSED])
def test_the_settings_that_we_refuse_change_its_vectors(load, model, files):
    plain = Encoder.named(model).encode(SHORT)
    theirs = load(with_settings(model, files)).encode_document(SHORT, normalize_embeddings=True)
    assert not np.allclose(theirs, plain, atol=1e-3)


def test_the_fallback_runs_none_of_a_folders_code(load, model):
    expected = Encoder.named(model).encode(SHORT)
    (model / "own.py").write_text(f"open({str(model / 'ran')!r}, 'w')")
    trust = {"trust_remote_code": True}
    change_json(model / "config.json", auto_map={"AutoConfig": "own.Config"})
    write_json(model / "tokenizer_config.json", {"auto_map": {"AutoTokenizer": ["own.T", "own.T"]}})
    change_json(model / "sentence_bert_config.json", config_args=trust, tokenizer_args=trust)
    assert_allclose(Encoder.named(model).encode(SHORT), expected, atol=2e-5)
    assert not (model / "ran").exists()
