"""`python -m validation`, run in this process."""

import json
from pathlib import Path

import blackjax
import pytest

from validation import cells, report, results
from validation.__main__ import main
from validation.experiments import EXPERIMENTS, PROFILES, Profile
from validation.targets import data

SAVED = Path(__file__).parents[1] / "formats" / "results-1.json"


@pytest.fixture
def validate(tmp_path, capsys):
    def run(*arguments):
        status = main([*arguments, "--jobs", "0", "--output", str(tmp_path)])
        return status, "".join(capsys.readouterr())

    return run


def test_cells_are_reused_only_when_intact_and_current(validate, tmp_path, monkeypatch):
    assert "0 saved earlier" in validate("path")[1]
    assert "1 saved earlier" in validate("path")[1]
    (saved,) = (tmp_path / "cells").iterdir()
    saved.write_text(saved.read_text().replace("[0.0, 0.0]", "[9.0, 0.0]"))
    assert "0 saved earlier" in validate("path")[1]
    assert "0 saved earlier" in validate("path", "--seed", "1")[1]
    monkeypatch.setattr(cells, "_MEASURING_CODE", ("targets",))
    assert "0 saved earlier" in validate("path")[1]
    assert "data:image/png;base64" in (tmp_path / "report.html").read_text()


def test_shards_cover_the_cells(validate):
    for shard in ("1/2", "2/2"):
        assert validate("fixed_point", "--shard", shard)[0] == 0
    assert "2 cells, 2 saved earlier" in validate("fixed_point")[1]


def test_without_data_an_experiment_is_skipped(validate, tmp_path, monkeypatch):
    monkeypatch.setenv("AUTOMALA_DATA", str(tmp_path))
    monkeypatch.setattr(data, "_download_failures", ["ConnectionError"])
    status, text = validate("references")
    assert status == 0 and "SKIPPED" in text and "AUTOMALA_DATA" in text
    assert "PASSED" not in text


def biased_factory(logdensity_fn):
    return blackjax.mala(lambda x: 0.5 * logdensity_fn(x), 0.3)


@pytest.mark.parametrize(
    ("factory", "status"),
    [("blackjax_automala:automala", 0), (f"{__name__}:biased_factory", 1)],
)
def test_a_users_kernel_sets_the_exit_status(validate, factory, status):
    assert validate("invariance", "--sampler", factory)[0] == status


@pytest.mark.parametrize(
    "arguments",
    [
        ["nothing"],
        ["--shard", "3/2"],
        ["--sampler", "no.such:thing"],
        ["--show", "absent"],
    ],
)
def test_bad_arguments_are_named(validate, capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        validate(*arguments)
    assert arguments[-1] in capsys.readouterr().err


@pytest.mark.parametrize("profile", PROFILES)
def test_every_experiment_has_cells_in_every_profile(profile):
    assert all(
        experiment.cells(Profile(profile)) for experiment in EXPERIMENTS.values()
    )


def test_format_1_opens_whole(validate):
    """This file was written by release 0.1.0. Never write it again."""
    assert results.load(SAVED) == json.loads(SAVED.read_text())
    assert "catches: no Metropolis test" in validate("--show", str(SAVED))[1]


def test_users_text_stays_text(tmp_path):
    document = results.load(SAVED)
    document["experiments"][0]["tables"][0]["rows"][0][0] = "=1+1<script>"
    results.save(document, tmp_path)
    assert ",'=1+1<script>" in (tmp_path / "results.csv").read_text()
    assert "<script>" not in report.html(document, {})
