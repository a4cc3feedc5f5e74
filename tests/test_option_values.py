"""An option's value of an unexpected type works as the plain one does, or gets a short error."""

from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest

import docsim
from docsim import UsageError
from docsim.options import FIELDS, RunOptions

TEXTS = ["my card was declined", "the parcel is late", "my card was declined!", "a late parcel"]
FRAME = pd.DataFrame({"text": TEXTS, "team": ["billing", "post", "billing", "post"]})
TAKE_DATA = {"against", "decisions", "corpus", "model", "like", "unlike", "where", "thresholds"}
TAKE_NAMES = {"text", "key", "within", "keep", "columns", "compare"}
CHECKED_IN_USE = {"sizes", "encoder", "vectors", "stop_words", "scheduler"}


@pytest.mark.parametrize("half", [Fraction(1, 2), np.float32(0.5), np.array(0.5)], ids=repr)
def test_any_real_number_works_as_a_float_does(half):
    compare = partial(docsim.compare, "a red car", "a red bus", method="hybrid")
    assert compare(mix=half).to_arrow() == compare(mix=0.5).to_arrow() != compare().to_arrow()
    build = partial(docsim.Index.build, TEXTS)
    assert build(mix=half).search("card").to_arrow() == build(mix=0.5).search("card").to_arrow()


def test_no_option_for_one_value_takes_a_column_of_data():
    for name in FIELDS.keys() - TAKE_DATA - TAKE_NAMES - CHECKED_IN_USE:
        with pytest.raises(UsageError, match=f"^`{name}=.* takes .*; got a value of type Series"):
            RunOptions.of({name: FRAME.team})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: docsim.split(FRAME, stratify=FRAME.team), "name of a column.* beside the texts"),
        (lambda: docsim.dedupe(FRAME, text=FRAME.text), "has no column 'my card was declined'"),
        (lambda: docsim.dedupe(TEXTS, id=[5, 6, 7, 8]), r"of a column; got \[5, 6, 7, 8\]"),
        (lambda: docsim.dedupe(FRAME, text=0.5), "has no column '0.5'"),
        (lambda: docsim.dedupe(TEXTS, work_dir=True), "`work_dir=` takes a path; got True"),
        (lambda: docsim.link(TEXTS, TEXTS, report=True), "`report=` takes a path; got True"),
        (lambda: docsim.sample(2, FRAME), "`n=` takes one value; got a value of type DataFrame"),
        (lambda: docsim.evaluate(FRAME, compare=True), "compare must be one of .*; got True"),
        (lambda: docsim.KNNClassifier(metric=FRAME.team).fit(TEXTS, FRAME.team), "one value"),
        (lambda: docsim.Index.build(TEXTS).search(TEXTS, id=FRAME.team), "name of a column"),
        (lambda: docsim.Index.build(TEXTS).search("a", FRAME.team), "value of type Series.$"),
    ],
)
def test_a_value_of_the_wrong_shape_gets_an_error_of_one_line(call, message):
    with pytest.raises(UsageError, match=message) as raised:
        call()
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("form", [np.array, pd.Index, pd.Series, partial(pd.Series, name="column")])
def test_names_may_come_in_an_array(form):
    options = {"text": ["text"], "within": ["team"], "keep": ["longest", "last"]}
    found = docsim.dedupe(FRAME, **{name: form(names) for name, names in options.items()})
    assert found.kept.tolist() == [False, True, True, True]
