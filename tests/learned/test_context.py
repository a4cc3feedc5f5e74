"""What is learned from a corpus as a whole, against loops over its pairs."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from docsim.learned.context import INPUTS, TRAITS, Context, Evidence
from docsim.learned.fields import (
    CLOSE,
    EXTENDED,
    MISSING,
    REPLACED,
    RESPELLED,
    REWORDED,
    SAME,
    SWAPPED,
    TextField,
)
from docsim.learned.logistic import fit_logistic, sigmoid
from docsim.learned.lookalikes import Guard, Noise
from docsim.learned.paging import Pager

NAMES = [feature.name for feature in INPUTS]


def random_evidence(seed, rows):
    """All pairs of some rows, with any scores."""
    random = np.random.default_rng(seed)
    first, second = np.triu_indices(rows, 1)
    priors = random.uniform(-4, 4, (len(first), 1)).repeat(2, axis=1).astype(np.float32)
    similarities = random.uniform(0.1, 1, (len(first), 3)).astype(np.float32)
    traits, relations = np.zeros((len(first), len(TRAITS))), np.zeros((len(first), 1), np.int8)
    return Evidence(first, second, priors, traits, similarities, relations)


def inputs_of(pairs, blocks, two_tables=True):
    rows = np.arange(len(blocks))
    return Context.of(pairs, blocks, rows, Pager(), two_tables=two_tables, one_to_one=False).inputs(
        pairs
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_context_of_a_pair_equals_the_oracle(seed):
    rows, pairs = 12, random_evidence(seed, 12)
    similarity, likely = np.zeros((2, rows, rows))
    for matrix, values in ((similarity, pairs.scores[0]), (likely, sigmoid(pairs.priors[:, 0]))):
        matrix[pairs.first, pairs.second] = matrix[pairs.second, pairs.first] = values
    *_, runners_up, best = np.sort(similarity).T
    partners = similarity.argmax(axis=1)
    for one, other, row in zip(*pairs[:2], inputs_of(pairs, np.zeros(rows, int)), strict=True):
        own, common = similarity[one, other], np.minimum(likely[one], likely[other])
        matches, decoys = (np.sum(it >= own - 0.02) for it in (best, runners_up))
        expected = {
            "one_similarity_rank": math.log1p(np.sum(similarity[one] > own)),
            "other_similarity_lead_over_best": own - np.delete(similarity[other], one).max(),
            "one_degree": math.log1p(likely[one].sum() - likely[one, other]),
            "shared_neighbors": math.log1p(common.sum()),
            "best_path": common.max(),
            "similarity_over_decoys": math.log((matches + 3) / (decoys + 3)),
            "similarity_quantile": (matches + 1) / (rows + 2),
            "mutual_share": (np.sum(partners[partners] == np.arange(rows)) + 3.2) / (rows + 8),
        }
        assert {name: row[NAMES.index(name)] for name in expected} == pytest.approx(
            expected, abs=1e-4
        )


@pytest.mark.parametrize("two_tables", [False, True])
def test_a_block_has_the_context_that_it_has_alone(two_tables):
    ours, theirs = random_evidence(0, 9), random_evidence(1, 30)
    moved = theirs._replace(first=theirs.first + 9, second=theirs.second + 9)
    both = Evidence(*map(np.concatenate, zip(ours, moved, strict=True)))
    alone = [
        inputs_of(it, np.zeros(size, int), two_tables) for it, size in ((ours, 9), (theirs, 30))
    ]
    together = inputs_of(both, np.repeat([1, 0], [9, 30]), two_tables)
    assert together == pytest.approx(np.vstack(alone), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_regression_equals_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    design, labels = random.normal(size=(60, 4)), random.random(60) < 0.5
    offsets, weights = random.normal(0, 5, 60), random.random(60)

    def loss(coefficients):
        margins = (offsets + design @ coefficients) * np.where(labels, 1, -1)
        return weights @ np.logaddexp(0, -margins) + coefficients @ coefficients / 2

    found, _ = fit_logistic(design, labels, offsets=offsets, weights=weights, lowest=0)
    assert found == pytest.approx(minimize(loss, np.ones(4), bounds=[(0, None)] * 4).x, abs=1e-3)


THREE_FIELDS = [TextField(name, 1, None) for name in "abc"]


@pytest.mark.parametrize(
    ("others", "is_doubted"),
    [
        ([], True),
        ([[SWAPPED, SAME, SAME]], True),
        ([[SWAPPED, SAME, SAME], [RESPELLED, SAME, SAME], [SAME, EXTENDED, SAME]], True),
        ([[SWAPPED, SAME, SAME], [SAME, SWAPPED, SAME]], True),
        ([[SWAPPED, SWAPPED, SAME]], True),
        ([[SWAPPED, CLOSE, SAME]], True),
        ([[SWAPPED, SAME, SAME]] * 19 + [[SWAPPED, RESPELLED, SAME]], True),
        ([[SWAPPED, EXTENDED, SAME], [SAME, EXTENDED, SAME]], True),
        ([[REPLACED, REPLACED, RESPELLED], [REPLACED, REPLACED, SAME]], True),
        ([[REPLACED, SAME, RESPELLED], [REPLACED, SAME, SAME]], False),
        ([[SWAPPED, RESPELLED, SAME], [SWAPPED, SAME, SAME]], False),
        ([[REWORDED, SAME, MISSING]], False),
        ([[SWAPPED, SAME, SAME], [SAME, SWAPPED, SAME], [SAME, SAME, SWAPPED]], False),
    ],
)
def test_a_swap_keeps_rows_apart_unless_the_corpus_shows_noise_there(others, is_doubted):
    relations = np.array(others * 50, np.int8).reshape(-1, 3)
    rows = 2 * np.arange(len(relations))
    guard = Guard.of(Noise.of(THREE_FIELDS, relations), rows, rows + 1, relations)
    pairs = np.array([[SWAPPED, SAME, SAME], [EXTENDED, RESPELLED, MISSING]], np.int8)
    swapped, agreeing = guard.corrected(np.array([9, 9], np.float32), [0, 2], [1, 3], pairs, False)
    assert (swapped < 0, agreeing) == (is_doubted, 9)


def test_a_row_that_was_often_copied_is_forgiven_a_swap_or_a_typo():
    relations = np.array([[RESPELLED, SAME, SAME]] * 30, np.int8)
    guard = Guard.of(Noise.of(THREE_FIELDS, relations), np.arange(30), np.arange(1, 31), relations)
    pairs = np.array([[SWAPPED, SAME, SAME]] * 2, np.int8)
    crowded, lone = guard.corrected(np.array([9, 9], np.float32), [0, 40], [41, 42], pairs, False)
    assert lone < 0 < crowded
    crowded, lone = guard.corrected(
        np.array([-1, -1], np.float32), [0, 40], [41, 42], relations[:2], True
    )
    assert lone < 0 < crowded
