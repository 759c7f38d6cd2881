"""Properties of the involution and of the search, on generated inputs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from blackjax_automala.mcmc import _metric, _search, _trajectory
from blackjax_automala.mcmc._position import flatten_model
from blackjax_automala.mcmc._search import FITS, GROW, SHRINK
from validation.targets.synthetic import funnel

from . import paper

CAP = 3
EXPONENTS = range(-CAP, CAP + 1)
points = st.lists(st.floats(-2, 2), min_size=4, max_size=4).map(np.array)
verdicts = st.sampled_from([SHRINK, FITS, GROW])
tables = st.fixed_dictionaries(dict.fromkeys(EXPONENTS, verdicts))
advance = jax.jit(_search.advance)
can_return = jax.jit(_search.can_return)


@jax.jit
def involution(point, step_size, eta):
    model = flatten_model(funnel().logdensity, point[:2])
    factor = _metric.factorise(np.array([[2.0, 0.6], [0.6, 0.5]]))
    factor = _metric.mix_with_identity(factor, eta)
    origin = _trajectory.phase_point(model.evaluate(point[:2]), point[2:])
    path = _trajectory.begin(origin, factor, step_size)
    for _ in range(3):
        path = _trajectory.leapfrog(model, factor, path)
    return jnp.concatenate([path.tip.state.position, -path.tip.momentum]), path.errors


jacobian = jax.jit(jax.jacfwd(involution, has_aux=True))


@given(points, st.floats(0.001, 0.2), st.floats(0, 1))
def test_proposal_is_an_involution_that_keeps_volume(point, step_size, eta):
    image, errors = involution(point, step_size, eta)
    back, reverse_errors = involution(image, step_size, eta)
    np.testing.assert_allclose(back, point, atol=1e-8)
    np.testing.assert_allclose(reverse_errors.last, -errors.last, atol=1e-8)
    np.testing.assert_allclose(reverse_errors.range, errors.range, atol=1e-8)
    volume = abs(np.linalg.det(jacobian(point, step_size, eta)[0]))
    np.testing.assert_allclose(volume, 1, 1e-7)


def visited(table, keeps_fit):
    searches = [_search.start()]
    while searches[-1].is_running:
        verdict = jnp.int32(table[int(searches[-1].exponent)])
        searches.append(advance(searches[-1], verdict, keeps_fit, CAP))
    return searches


@given(tables)
def test_search_ends_and_agrees_with_algorithm_2(table):
    *trials, result = visited(table, False)
    assert len(trials) <= CAP + 1
    log_ratios = {GROW: 0.0, FITS: -1.0, SHRINK: -5.0}
    try:
        expected = paper.select_exponent(lambda j: log_ratios[table[j]], 0.1, 0.9)
    except KeyError:
        assert result.status == _search.EXHAUSTED
    else:
        assert (result.status, result.exponent) == (_search.FOUND, expected)


@given(tables, st.booleans())
def test_early_stop_never_gives_up_on_the_true_result(table, keeps_fit):
    searches = visited(table, keeps_fit)
    for search, target in itertools.product(searches, EXPONENTS):
        verdict, target = table[target], search._replace(exponent=target)
        is_possible = can_return(search, target, verdict, keeps_fit)
        if _search.has_returned(searches[-1], target):
            assert is_possible
        elif search is searches[-1]:
            assert not is_possible


@given(st.integers(-120, 120), st.sampled_from([np.float32, np.float64]))
def test_powers_of_two_are_exact(exponent, dtype):
    assert _search.power_of_two(jnp.int32(exponent), dtype) == 2.0**exponent
