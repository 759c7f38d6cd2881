"""The `automala` command, whose files CmdStanPy reads."""

import errno
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest

from blackjax_automala import __main__, _finding, sample
from blackjax_automala.__main__ import main
from blackjax_automala.command import _arguments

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
    "start.json": '{"m": [[0, 10, 20], [30, 40, 50]], "other": 1}',
    "short.json": '{"m": [1, 2]}',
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
        ([*USUAL, "--output", "data.R"], "data.R cannot be written to"),
        ([*USUAL, "--output", "data.R/inside"], "inside cannot be written to"),
        ([*USUAL, "--keep", "n"], "--keep"),
        ([*USUAL, "--init", "data.json"], "--init data.json names none"),
        ([*USUAL, "--init", "short.json"], "gives m the shape (2,)"),
        ([*USUAL, "--init", "start.json", "--init", "start.json"], "4 chains"),
        ([*USUAL, "--draws", "2000000000", "--chains", "99999"], "MiB free"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["--output", "out", *arguments]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and cause in line and not Path("out").exists()


def report(folder="out"):
    return json.loads(Path(folder, "chain-1_config.json").read_text())["automala"]


def test_advice_names_flags_that_exist(capsys):
    assert main([*USUAL, "--draws", "20", "--thin", "3", "--init", "start.json"]) == 0
    assert "--draws" in capsys.readouterr().out and cmdstanpy.from_csv("out").thin == 3
    assert {x["kind"] for x in report()["warnings"]} <= {"low_ess", "high_rhat"}
    with pytest.raises(SystemExit):
        main(["--help"])
    flags = set(capsys.readouterr().out.replace(",", " ").split())
    named = " ".join(_arguments.WORDS.values()).replace(",", " ").split()
    assert {word for word in named if word.startswith("--")} <= flags
    # A Stan program always runs in float64.
    assert _finding._SAMPLE_WORDS.keys() - _arguments.WORDS.keys() == {"float64"}


def test_evidence_counts_the_constants_of_tilde_statements(capsys):
    assert main([*USUAL, "--evidence"]) == 0
    found = report()
    assert f"Log evidence {found['log_evidence']:.3f}" in capsys.readouterr().out
    assert abs(found["log_evidence"]) < 4 * found["log_evidence_error"] < 0.2
    assert found["warnings"] == []


def test_flags_reach_the_sampler_and_those_left_out_do_not(monkeypatch):
    calls = []

    def record(name):
        def sampler(key, model, **settings):
            calls.append((name, settings))
            raise KeyboardInterrupt

        monkeypatch.setattr(__main__, name, sampler)

    record("sample")
    record("sample_tempered")
    assert main(USUAL) == 130
    assert main([*USUAL, "--tempered", "--chains=2", *["--init=start.json"] * 2]) == 130
    assert main([*USUAL, "--init", "0.1"]) == 130
    assert 0.05 < np.abs(calls[2][1]["initial_position"]).max() <= 0.1
    assert calls[0] == ("sample", {"num_chains": 4, "evidence": False})
    name, settings = calls[1]
    assert name == "sample_tempered" and settings["start_per_chain"]
    assert settings["initial_values"]["m"].tolist() == [CENTRES] * 2


def test_output_may_lie_inside_the_checkpoint():
    arguments = [
        *USUAL,
        "--draws",
        "20",
        "--checkpoint",
        "run",
        "--output",
        "run/draws",
    ]
    assert main(arguments) == 0 and main([*arguments, "--overwrite"]) == 0


def run_while(monkeypatch, event):
    """Something happens between the checks and the end of sampling."""
    usual = __main__._sample
    monkeypatch.setattr(__main__, "_sample", lambda *x: (event(), usual(*x))[1])
    return main([*USUAL, "--draws", "20"])


@pytest.mark.parametrize(("name", "status"), [("table.csv", 0), ("chain-2.csv", 3)])
def test_file_that_appears_costs_neither_itself_nor_the_draws(
    name, status, monkeypatch, capsys
):
    def save():
        Path("out").mkdir()
        Path("out", name).write_text("mine")

    assert run_while(monkeypatch, save) == status
    printed = capsys.readouterr()
    folder = Path(printed.out.split()[-1].removesuffix("."))
    files = [str(folder / f"chain-{chain}.csv") for chain in range(1, 5)]
    assert cmdstanpy.from_csv(files).draws().shape[:2] == (20, 4)
    assert Path("out", name).read_text() == "mine" and name in printed.err


@pytest.mark.parametrize("is_all_full", [False, True])
def test_full_disk_does_not_cost_the_draws(is_all_full, monkeypatch, capsys, tmp_path):
    spare, opened = tmp_path / "other disk", Path.open
    spare.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(spare))

    def open_or_fail(path, mode="r", *others, **options):
        if "chain-3" in path.name and (is_all_full or spare not in path.parents):
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *others, **options)

    status = run_while(
        monkeypatch, lambda: monkeypatch.setattr(Path, "open", open_or_fail)
    )
    printed = capsys.readouterr()
    assert status == 3 and "No space left" in printed.err
    files = list(tmp_path.rglob("*chain-*.csv*"))
    assert len(files) == 4 * (not is_all_full)
    text = printed.out + "".join(file.read_text() for file in files)
    assert sum(line.count(",") == 12 for line in text.splitlines()) == 4 * 21


@pytest.fixture
def start(pytestconfig, monkeypatch):
    """Start the command in a process of its own, and wait until it prints `awaited`."""
    if sys.platform == "win32":
        pytest.skip("sends signals")
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    children = []

    def start(arguments, awaited):
        with open("log", "w") as log:
            child = subprocess.Popen(
                [sys.executable, "-u", "-m", "blackjax_automala", *arguments],
                stdout=log,
                stderr=log,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        children.append(child)
        wait_for(child, awaited)
        return child

    yield start
    for child in children:
        child.kill()
        child.wait()


def wait_for(child, pattern):
    while child.poll() is None and not re.search(pattern, Path("log").read_text()):
        time.sleep(0.01)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_keeps_the_draws_and_the_same_command_resumes(
    start, number, monkeypatch
):
    arguments = [*USUAL, "--progress", "--chains=1", "--checkpoint=saved"]
    arguments += ["--draws=2000000"]
    child = start(arguments, r" [1-9]\d*/2000000")
    child.send_signal(number)
    assert child.wait() == 128 + number
    assert "interrupted" in [warning["kind"] for warning in report()["warnings"]]
    first = cmdstanpy.from_csv("out").stan_variable("m")
    assert main([*arguments, "--seed=1"]) == 2

    # Only the length is changed, so that the test need not wait for the rest.
    def briefly(key, model, num_samples, **settings):
        return sample(key, model, num_samples=len(first) + 5, **settings)

    monkeypatch.setattr(__main__, "sample", briefly)
    assert main(arguments) == 0
    np.testing.assert_array_equal(
        cmdstanpy.from_csv("out").stan_variable("m")[:-5], first
    )
    assert main(arguments) == 2


def test_second_ctrl_c_ends_a_gradient_that_never_returns(start):
    Path("endless.stan").write_text("""transformed data { print("loaded"); }
    parameters { real x; }
    model { real k = 0; while (k < 1 + x^2) k = sin(k); x ~ normal(k, 1); }""")
    child = start(["endless.stan", "--output", "out"], "loaded")
    time.sleep(1)
    child.send_signal(signal.SIGINT)
    wait_for(child, "Interrupt again")
    time.sleep(0.3)
    child.send_signal(signal.SIGINT)
    assert child.wait(60) in (130, -signal.SIGINT)
