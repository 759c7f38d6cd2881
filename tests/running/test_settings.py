"""A run keeps to the caller's keys, JAX settings and machine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import sample
from blackjax_automala.running import _machine

from ..helpers import (
    KEY,
    Z_LIMIT,
    assert_trees_equal,
    has_moments,
    short,
    standard_normal,
    z_score,
)


@short
@pytest.mark.parametrize("method", ["parallel", "vectorized"])
def test_rbg_key_keeps_the_law_in_many_dimensions(method):
    def mean_square(x):
        return jnp.mean(x**2)

    key = jax.random.key(0, impl="rbg")
    draws = sample(
        key,
        standard_normal,
        np.zeros(5001),
        300,
        chain_method=method,
        transform=mean_square,
    ).draws
    assert z_score(draws, 1) < Z_LIMIT < z_score(draws, 0.971)


@pytest.mark.parametrize("method", ["parallel", "vectorized", "sharded"])
def test_strict_promotion_changes_nothing(method):
    def run():
        return sample(
            KEY, lambda x: -jnp.sum(x * x), np.zeros(2), chain_method=method
        ).draws

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = run()
    assert_trees_equal(strict, run())


def test_density_is_traced_and_run_with_the_callers_settings():
    seen = set()

    def logdensity(x):
        seen.add(
            (
                jax.config.jax_default_matmul_precision,
                jax.config.jax_default_device,
                x.dtype,
            )
        )
        return -(x @ x) / 2

    device = jax.devices()[2]
    with (
        jax.default_matmul_precision("highest"),
        jax.default_device(device),
        jax.enable_x64(False),
    ):
        result = sample(KEY, logdensity, np.zeros(2), chain_method="parallel")
    assert seen == {("highest", device, np.dtype("float32"))}
    assert has_moments(result.extend(1000).draws[..., 0], 0, 1)


@pytest.mark.parametrize(
    ("files", "is_limited"),
    [
        ({"sys/fs/cgroup/cpu.max": "50000 100000"}, True),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, False),
        (
            {"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "100000 100000"},
            True,
        ),
        (
            {
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "100000",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            True,
        ),
        (
            {
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            False,
        ),
    ],
)
def test_threads_keep_to_a_containers_quota(tmp_path, monkeypatch, files, is_limited):
    monkeypatch.setattr(
        _machine.os, "sched_getaffinity", lambda _: range(64), raising=False
    )
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _machine.count_cores(tmp_path) == (1 if is_limited else 64)
