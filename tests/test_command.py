"""The `automala` command, whose files CmdStanPy reads."""

import signal
import subprocess
import sys
import time

import cmdstanpy
import numpy as np
import pytest

from blackjax_automala.__main__ import main

from .helpers import has_moments

CODE = """
data { matrix[2, 3] centres; }
parameters { matrix[2, 3] m; }
model { to_vector(m) ~ normal(to_vector(centres), 1); }
"""
CENTRES = [[0, 10, 20], [30, 40, 50]]
DATA = {
    "data.json": f'{{"centres": {CENTRES}}}',
    "data.R": "centres <- structure(c(0, 30, 10, 40, 20, 50), .Dim = c(2, 3))",
    "flat.json": '{"centres": [1, 2, 3, 4, 5, 6]}',
    "cut.json": '{"centres": [[',
    "model.stan": CODE,
    "wrong.stan": "parameters { real x } model {}",
}
USUAL = ["model.stan", "--data", "data.json", "--output", "out"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in DATA.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize("data", ["data.json", "data.R"])
def test_draws_are_right_and_summarised(data, capsys):
    assert main(["model.stan", "--data", data, "--output", "out", "--chains", "3"]) == 0
    assert "m[2,3]" in capsys.readouterr().out
    draws = cmdstanpy.from_csv("out").stan_variable("m").reshape(3, 1000, 2, 3)
    assert all(
        has_moments(draws[..., i, j], CENTRES[i][j], 1) for i, j in np.ndindex(2, 3)
    )


def test_result_is_replaced_only_when_asked(tmp_path, capsys):
    def draws():
        return cmdstanpy.from_csv("out").draws()

    assert main([*USUAL, "--draws", "20"]) == 0
    first = draws()
    assert (
        main([*USUAL, "--seed", "1"]) != 0 and "--overwrite" in capsys.readouterr().err
    )
    np.testing.assert_array_equal(draws(), first)
    assert main([*USUAL, "--draws", "20", "--overwrite"]) == 0
    np.testing.assert_array_equal(draws(), first)
    assert main([*USUAL, "--draws", "20", "--chains", "2", "--overwrite"]) == 0
    assert draws().shape[:2] == (20, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.stan"], "absent.stan"),
        (["wrong.stan"], "line 1"),
        (["model.stan"], "centres"),
        (["model.stan", "--data", "absent.json"], "absent.json"),
        (["model.stan", "--data", "flat.json"], "centres"),
        (["model.stan", "--data", "cut.json"], "cut.json"),
        ([*USUAL, "--draws", "-3"], "--draws"),
        ([*USUAL, "--target-ess", "nan"], "target"),
        ([*USUAL, "--checkpoint", "data.R"], "data.R"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main([*arguments, "--output", "out"]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and cause in line


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_keeps_the_draws_so_far(tmp_path, pytestconfig, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    command = [sys.executable, "-m", "blackjax_automala", *USUAL, "--progress"]
    with open("log", "w") as log:
        child = subprocess.Popen(
            [*command, "--target-ess", "1e9", "--chains", "1"],
            stdout=log,
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
    while child.poll() is None and "ESS" not in (tmp_path / "log").read_text():
        time.sleep(0.01)
    child.send_signal(signal.SIGINT)
    assert child.wait() == 130 and "Interrupted" in (tmp_path / "log").read_text()
    assert np.isfinite(cmdstanpy.from_csv("out").stan_variable("m")).all()
