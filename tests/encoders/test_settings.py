"""Settings that change a model's vectors are followed or refused, and older indexes still work."""

import re
import shutil
from contextlib import nullcontext

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from docsim import DataError, DocsimWarning, Index
from docsim.encoders.config import files_in, read_config
from docsim.encoders.encoder import Encoder, _fingerprint_of
from tests.encoders.settings import EMPTY_PROMPTS, HARMLESS, REFUSED, with_settings
from tests.tiny_models import export_apart, make_model

TEXTS = ["my card", "the parcel is late"]
ON_TOKENS = {"3_Normalize/config.json": {"module_input_name": "token_embeddings"}}


@pytest.mark.parametrize(("files", "words"), [*REFUSED, (ON_TOKENS, "module_input_name")])
def test_a_setting_that_we_do_not_follow_is_refused_by_name(model, files, words):
    with pytest.raises(DataError, match=f"{re.escape(words)}.*cannot run.*embedding.column"):
        Encoder.named(with_settings(model, files)).encode(TEXTS)


def test_a_setting_that_changes_no_vector_is_passed_over(model):
    plain = Encoder.named(model).encode(TEXTS)
    assert_array_equal(Encoder.named(with_settings(model, HARMLESS)).encode(TEXTS), plain)


@pytest.mark.parametrize(("usage", "prompts"), EMPTY_PROMPTS)
def test_an_empty_prompt_means_none(tmp_path, encoded, usage, prompts):
    encoder = Encoder.named(make_model(tmp_path / "m", **usage))
    encoder.encode(["card"], role="query")
    encoder.encode(["parcel"])
    assert encoded == [prompts[0] + "card", prompts[1] + "parcel"]


@pytest.mark.parametrize("has_moved", [False, True])
@pytest.mark.parametrize(
    ("change", "warning", "scores"),  # the scores are those that release 3934386 gave
    [
        (lambda it: make_model(it, **EMPTY_PROMPTS[0][0]), "empty prompt", [0.972238, 0.933363]),
        (lambda it: with_settings(it, REFUSED[0][0]), "chat template", [0.949577, 0.898376]),
        (lambda it: export_apart(it, "model.onnx", "t", "s"), None, [0.945168, 0.921590]),
    ],
)
def test_an_earlier_index_goes_on_as_it_began(model, tmp_path, change, warning, scores, has_moved):
    change(model)
    earlier = read_config("m", model, files_in(model)).as_read_earlier()
    encoder = Encoder(str(model), None, _fingerprint_of(earlier))
    expected = pytest.warns(DocsimWarning, match=warning) if warning else nullcontext()
    with expected:
        Index.build(TEXTS, encoder=encoder).save(tmp_path / "x")
    given = shutil.move(model, tmp_path / "moved") if has_moved else None
    with expected:
        hits = Index.load(tmp_path / "x", encoder=given).search("card late")
    assert_allclose(hits.similarity[0], scores, atol=1e-5)
