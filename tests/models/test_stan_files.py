"""Programs and data as users save them."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

from blackjax_automala import from_stan

PROGRAM = """// Größe in µm
functions {
#include parts/shift.stan
}
data { int N; array[N] int k; vector[N] y; real high; real<upper=0> low; real unused; }
parameters { real<upper=high> x; }
model { y ~ normal(shift(x), 1); target += sum(k) * x; }
"""
PART = "real shift(real x) { return x + 1; } // à la\n"
DATA = '{"N": 2, "k": [1, 2], "y": [0.5, 1.5], "high": %s, "low": "-Inf", "unused": %s}'


def change_in_logdensity(model):
    return model.logdensity_fn(np.ones(1)) - model.logdensity_fn(np.zeros(1))


@pytest.fixture
def save(tmp_path):
    def write(encoding="utf-8", newline="\n", special=('"Inf"', '"NaN"')):
        (tmp_path / "parts").mkdir(exist_ok=True)
        files = {
            "a model.stan": PROGRAM,
            "parts/shift.stan": PART,
            "data.json": DATA % special,
        }
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding, newline=newline)
        return tmp_path / "a model.stan", tmp_path / "data.json"

    return write


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("latin-1", "\r"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
    ],
)
def test_encodings_and_line_ends(save, encoding, newline):
    assert change_in_logdensity(
        from_stan(*map(str, save(encoding, newline)))
    ) == pytest.approx(2)


@pytest.mark.parametrize(
    "special",
    [
        ("Infinity", "NaN"),
        ('"+inf"', '"nan"'),
        ("Inf", "-Inf"),
        ('"Infinity"', '"-Infinity"'),
    ],
)
def test_spellings_of_infinity_and_nan(save, special):
    assert change_in_logdensity(from_stan(*save(special=special))) == pytest.approx(2)


@pytest.mark.parametrize("as_array", [np.array, jnp.array, pandas.Series, list])
def test_kinds_of_array(save, as_array):
    data = {"N": np.int64(2), "k": as_array([1.0, 2.0]), "y": as_array([0.5, 1.5])}
    data |= {"high": np.inf, "low": -np.inf, "unused": np.nan, "label": "not declared"}
    assert change_in_logdensity(from_stan(save()[0], data)) == pytest.approx(2)


def test_missing_and_broken_files_are_named(save, tmp_path):
    program, data = save()
    with pytest.raises(FileNotFoundError, match="absent.json"):
        from_stan(program, tmp_path / "absent.json")
    data.write_text('{"N": 2,')
    with pytest.raises(ValueError, match="data.json is not valid JSON"):
        from_stan(program, data)
    (tmp_path / "parts/shift.stan").unlink()
    with pytest.raises(FileNotFoundError, match="shift.stan"):
        from_stan(program, {})


@pytest.mark.parametrize(
    ("count", "copies", "last", "cause"),
    [
        (2, 1, "#include 0.stan", "includes itself"),
        (40, 1, "", "32 deep"),
        (30, 2, "// nothing", "10,000,000 characters"),
    ],
)
def test_includes_without_end_are_refused(tmp_path, count, copies, last, cause):
    for index in range(count):
        (tmp_path / f"{index}.stan").write_text(f"#include {index + 1}.stan\n" * copies)
    (tmp_path / f"{count}.stan").write_text(last)
    with pytest.raises(ValueError, match=cause):
        from_stan(tmp_path / "0.stan")
