"""Real processes: killed, interrupted, and sharing one mesh."""

import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ..helpers import assert_trees_equal, has_moments


def start(*arguments):
    environment = {
        k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")
    }
    return subprocess.Popen(
        [sys.executable, "-m", "tests.running.child", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(child, output):
    try:
        errors = child.communicate(timeout=300)[1]
    finally:
        child.kill()
    assert child.returncode == 0, errors
    with np.load(output) as arrays:
        return dict(arrays), errors


def wait_for(child, phase, count):
    """Read the progress line until `phase` has passed `count`."""
    for line in child.stderr:
        match = re.match(rf"{phase} .*\] (\d+)/", line)
        if match and int(match[1]) > count:
            return
    raise AssertionError(f"The run ended before {phase} passed {count}.")


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
def test_killed_run_resumes_bit_for_bit(tmp_path, method):
    output = tmp_path / "output.npz"
    expected, _ = finish(start("long", output, tmp_path / "whole", method), output)
    arguments = "long", output, tmp_path / "killed", method
    for moment in (("warm-up", 100), ("sampling", 1000)):
        with start(*arguments) as child:
            wait_for(child, *moment)
            child.kill()
        assert child.returncode == -signal.SIGKILL

    if method == "parallel":
        child = start(*arguments)
        wait_for(child, "sampling", 3000)
        child.send_signal(signal.SIGINT)
        part, errors = finish(child, output)
        count = part["draws"].shape[1]
        assert f"Interrupted after {count} of 15000" in errors
        np.testing.assert_array_equal(part["draws"], expected["draws"][:, :count])

    resumed, errors = finish(start(*arguments), output)
    assert "warm-up" not in errors and " 0/15000" not in errors
    assert_trees_equal(resumed, expected)


def test_two_processes_share_the_chains_and_a_checkpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = [tmp_path / f"{index}.npz" for index in range(2)]
    children = [
        start("distributed", path, port, i, tmp_path / str(i))
        for i, path in enumerate(outputs)
    ]
    try:
        first, second = (
            finish(*pair)[0] for pair in zip(children, outputs, strict=True)
        )
    finally:
        for child in children:
            child.kill()
    assert_trees_equal(first, second)
    assert (tmp_path / "0" / "state.npz").exists() and not (tmp_path / "1").exists()
    assert len(np.unique(first["draws"][:, -1, 0])) == 8
    assert has_moments(first["draws"][..., 0], 0, 1)
