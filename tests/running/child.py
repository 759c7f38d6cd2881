"""Runs in processes of their own: python -m tests.running.child MODE ..."""

import os
import signal
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
# A shell's background job ignores Ctrl-C, and so would its children.
signal.signal(signal.SIGINT, signal.default_int_handler)


def long_run(checkpoint, method):
    """Saves after every stretch, so that a kill often lands inside a save."""
    from blackjax_automala import sample
    from blackjax_automala.running._pace import Pace
    from blackjax_automala.running._saving import Saver
    from validation.targets.synthetic import funnel

    # Stretches are short, and differ between processes as they do with a machine's load.
    begin, length = Pace.begin, 150 + os.getpid() % 100
    Pace.begin = lambda self, done, total, fixed, *rest: begin(
        self, done, total, fixed or length, *rest
    )
    Saver.save_if_due = Saver.save
    options = {"num_warmup": 2000, "chain_method": method, "progress": True}
    key, logdensity = jax.random.key(0), funnel().logdensity
    return sample(
        key, logdensity, np.zeros(2), 15_000, 2, checkpoint=checkpoint, **options
    )


def distributed_run(port, index, checkpoint):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    from blackjax_automala import sample, sample_tempered

    assert jax.device_count() == 4
    model = jax.random.key(0), lambda x: -(x @ x) / 2, np.zeros(2)
    whole = sample(*model, 1500, 8)
    # The processes need not share a disk.
    sample(*model, 700, 8, checkpoint=checkpoint)
    resumed = sample(*model, 1500, 8, checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert np.ptp(whole.parameters["step_size"]) == 0
    tempered = sample_tempered(*model, 500)
    miss = abs(tempered.log_evidence - np.log(2 * np.pi))
    assert miss < 4.5 * tempered.log_evidence_error < 0.05
    return resumed


if __name__ == "__main__":
    mode, output, *arguments = sys.argv[1:]
    result = {"long": long_run, "distributed": distributed_run}[mode](*arguments)
    np.savez(output, draws=result.draws, **result.sample_stats)
