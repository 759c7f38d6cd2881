"""NumPy code behind `pure_callback`, which JAX may repeat or drop."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala.adaptation import _host
from blackjax_automala.mcmc._position import flatten_model

from ..helpers import assert_trees_equal, standard_normal

START = np.array([8.0, -16.0])


def descend(evaluate, state, num_steps):
    """Halve the position by gradient steps, each of which is one request."""
    x = state["x"]
    for _ in range(num_steps):
        x += evaluate(x[None])[1][0] / 2
    return {"x": x, "count": state["count"] + 1}


def run(num_steps):
    model = flatten_model(standard_normal, START)
    state = _host.Packed.of({"x": jnp.asarray(START), "count": jnp.int32(0)})
    found = _host.update_on_host(descend, model, START, state, jnp.int32(num_steps))
    return found.tree


def test_packing_keeps_every_type_and_bit():
    tree = {
        "wide": np.array([[np.pi, np.nan]]),
        "long": np.int64(2**40 + 1),
        "half": np.ones(3, np.float16) / 3,
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 2), np.float32),
        "none": None,
    }
    packed = _host.Packed.of(tree)
    packing, words = packed.packing, np.asarray(packed.words)
    np.testing.assert_array_equal(packing.pack_on_host(tree), words)
    for found in (packed.tree, packing.unpack_on_host(words)):
        assert_trees_equal(found, tree)
        assert _host.Packing.of(found) == packing


def test_members_of_a_batch_may_ask_for_different_numbers_of_gradients():
    found = jax.vmap(run)(np.array([0, 3, 1]))
    np.testing.assert_array_equal(found["x"], START / [[1], [8], [2]])
    np.testing.assert_array_equal(found["count"], 1)


@pytest.mark.parametrize("fault", ["first of two", "second of two", "forgotten"])
def test_repeated_calls_and_lost_tasks_change_nothing(fault, monkeypatch):
    callback, calls = _host._callback, []

    def unreliable(function, *arguments):
        def call(*values):
            calls.append(function)
            if fault == "forgotten":
                if len(calls) == 3:
                    _host._TASKS._by_ticket.clear()
                return function(*values)
            return (function(*values), function(*values))[fault == "second of two"]

        return callback(call, *arguments)

    monkeypatch.setattr(_host, "_callback", unreliable)
    monkeypatch.setattr(_host, "_PATIENCE", 30.0)
    found = run(3)
    assert_trees_equal(found, {"x": START / 8, "count": 1})
    assert len(calls) == (8 if fault == "forgotten" else 5)


def test_a_task_that_gets_no_answer_ends(monkeypatch):
    monkeypatch.setattr(_host, "_PATIENCE", 0.01)
    before, tasks = set(threading.enumerate()), _host._Tasks()
    ticket, _ = tasks.begin(lambda evaluate: evaluate(np.zeros((1, 2))), (4, 2))
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert len(tasks.resume(ticket, (np.zeros(4), np.zeros((4, 2))))[1]) == 0
    assert tasks.collect(ticket) is None and not tasks._by_ticket
