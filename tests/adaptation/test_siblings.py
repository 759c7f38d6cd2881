"""Adjacent coordinates fill the gaps in each other's evidence."""

import numpy as np

from blackjax_automala.adaptation._screening import Evidence
from blackjax_automala.adaptation._selection import NONE, Selection
from blackjax_automala.adaptation._siblings import agree


def no_evidence(size):
    parents = np.full((size, 2), NONE)
    return Evidence(parents, np.zeros((size, 2)), np.zeros(size, bool), parents.copy())


def test_a_vector_scales_another_element_by_element():
    evidence = no_evidence(41)
    evidence.parents[21:] = np.column_stack([np.arange(1, 21), np.zeros(20)])
    evidence.slopes[21:] = -2, -1
    expected = evidence.parents.copy()
    # One child has a false bend, and its parent is taken for its child.
    evidence.parents[30], evidence.slopes[30], evidence.bends[30] = (35, NONE), 0, True
    evidence.parents[10, 0], evidence.slopes[10, 0] = 30, 1.5
    found = agree(evidence)
    np.testing.assert_array_equal(found.parents, expected)
    np.testing.assert_array_equal(found.slopes[30], [-2, -1])
    assert not found.bends.any()


def test_a_gap_among_siblings_is_filled_and_their_neighbours_stay_out():
    evidence = no_evidence(30)
    evidence.parents[5:25, 0], evidence.slopes[5:25, 0] = 0, -1
    expected = evidence.parents.copy()
    evidence.parents[12, 0], evidence.slopes[12, 0] = NONE, 0
    np.testing.assert_array_equal(agree(evidence).parents, expected)


def test_selection_finds_the_true_regressors_and_none_in_noise():
    rng = np.random.default_rng(0)
    features, responses = rng.normal(size=(2, 40, 300))
    responses[7] += 2 * features[3] - features[20]
    ones = np.ones(300)
    picks = Selection(responses, [ones], 3).choose(ones, features, np.arange(40), 3)
    np.testing.assert_array_equal(picks[7], [3, 20, NONE])
    assert np.all(np.delete(picks, 7, axis=0) == NONE)
