"""Runs that the tests start as processes of their own: python -m tests.child MODE ..."""

import os
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def long_run(checkpoint, method):
    """Saves after every stretch, so that a kill often lands inside a save."""
    from blackjax_automala import sample
    from blackjax_automala.sampling import _driver
    from blackjax_automala.sampling._pace import Pace
    from validation.targets.synthetic import funnel

    # Stretches are short, and differ between processes as they do with a machine's load.
    begin, length = Pace.begin, 150 + os.getpid() % 100
    Pace.begin = lambda self, done, total, fixed, *rest: begin(
        self, done, total, fixed or length, *rest
    )
    _driver.Driver._save_if_due = _driver.Driver._save
    options = {"num_warmup": 6000, "chain_method": method, "progress": True}
    key, logdensity = jax.random.key(0), funnel().logdensity
    return sample(
        key, logdensity, np.zeros(2), 15_000, 2, checkpoint=checkpoint, **options
    )


def distributed_run(port, index):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    from blackjax_automala import sample

    assert jax.device_count() == 4
    return sample(jax.random.key(0), lambda x: -(x @ x) / 2, np.zeros(2), 1500, 8)


if __name__ == "__main__":
    mode, output, *arguments = sys.argv[1:]
    result = {"long": long_run, "distributed": distributed_run}[mode](*arguments)
    np.savez(output, draws=result.draws, **result.sample_stats)
