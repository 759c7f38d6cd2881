"""A run of many blocks, whose noise and storing overlap with the program."""

import gc
import weakref

import numpy as np
import pytest

from blackjax_automala import sample
from blackjax_automala.mcmc import _rows
from blackjax_automala.running import _block, _runner, _store

from ..helpers import KEY, assert_trees_equal, short, standard_normal

pytestmark = short
CAPACITY = 16


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_block, "capacity_for", lambda *_: CAPACITY)


def run(num_samples, method="parallel", **options):
    options |= {"num_warmup": 40, "chain_method": method}
    return sample(KEY, standard_normal, np.zeros(3), num_samples, 2, **options)


def assert_same_run(found, expected):
    assert_trees_equal(found.draws, expected.draws)
    assert_trees_equal(found.sample_stats, expected.sample_stats)


@pytest.mark.parametrize("thinning", [1, 3, 2 * CAPACITY + 1])
def test_cuts_and_threads_change_nothing(thinning):
    whole = run(100, thinning=thinning)
    assert_same_run(run(7, thinning=thinning).extend(41).extend(52), whole)
    assert_same_run(run(100, "sequential", thinning=thinning), whole)
    every = run(100 * thinning)
    np.testing.assert_array_equal(whole.draws, every.draws[:, thinning - 1 :: thinning])
    counts = every.sample_stats["n_steps"].reshape(2, 100, thinning).sum(axis=2)
    np.testing.assert_array_equal(whole.sample_stats["n_steps"], counts)


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
def test_rows_without_noise_are_never_read(monkeypatch, method):
    def run_with(filling):
        monkeypatch.setattr(
            _rows,
            "_aligned_empty",
            lambda shape, dtype: np.full(shape, filling, dtype),
        )
        return run(21, method).extend(30)

    assert_same_run(run_with(np.nan), run_with(0.5))


@pytest.mark.parametrize(
    ("method", "overlaps"),
    [("parallel", True), ("sequential", False), ("vectorized", False)],
)
def test_only_parallel_chains_store_while_the_model_runs(monkeypatch, method, overlaps):
    """A BridgeStan model without threads must not be entered twice at once."""
    compile_, fetch, write = _runner.compile_program, _runner.fetch, _store.Store.write
    running, seen = [], []

    def watched_compile(*arguments, **options):
        launch = compile_(*arguments, **options)
        return lambda *given: running.append(True) or launch(*given)

    monkeypatch.setattr(_runner, "compile_program", watched_compile)
    monkeypatch.setattr(_runner, "fetch", lambda tree: running.clear() or fetch(tree))
    monkeypatch.setattr(
        _store.Store, "write", lambda *given: seen.append(any(running)) or write(*given)
    )
    run(400, method)
    assert seen and any(seen) == overlaps


@pytest.mark.parametrize("is_saved", [False, True])
def test_dropped_result_frees_its_draws_at_once(tmp_path, is_saved):
    gc.disable()
    try:
        result = run(50, checkpoint=tmp_path if is_saved else None)
        draws = weakref.ref(result.draws.base)
        del result
        assert draws() is None
    finally:
        gc.enable()
