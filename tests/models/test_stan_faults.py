"""Stan input and output that could otherwise be wrong without a word."""

import jax
import numpy as np
import pytest

from blackjax_automala import SamplingWarning, from_stan, sample

from ..helpers import KEY, has_moments, short, warnings_of

PLAIN = "parameters { real mu; } model { mu ~ normal(2, 1); }"


@pytest.mark.parametrize(
    ("declaration", "right", "wrong"),
    [
        ("matrix[2, n] x;", (2, 3), (3, 2)),
        ("array[n] vector[2] x;", (3, 2), (6,)),
        ("array[2, n - 2] row_vector[n] x;", (2, 1, 3), (2, 3)),
        ("vector[n] x;", (3,), (3, 1)),
    ],
)
def test_data_must_have_the_declared_shape(declaration, right, wrong):
    code = f"data {{ int n; {declaration} }} {PLAIN}"
    from_stan(code, {"n": 3, "x": np.ones(right)})
    with pytest.raises(ValueError, match=r"\bx\b.*shape|shape.*\bx\b"):
        from_stan(code, {"n": 3, "x": np.ones(wrong)})


def test_transformed_data_must_have_the_declared_shape():
    code = f"transformed data {{ matrix[4, 2] t = rep_matrix(1, 2, 4); }} {PLAIN}"
    with pytest.raises(ValueError, match=r"\bt\b"):
        from_stan(code)


def test_generated_quantity_that_fails_spares_the_parameters():
    code = """
    parameters { real mu; }
    transformed parameters { real less = mu - 1; }
    model { mu ~ normal(2, 1); }
    generated quantities { real wait = exponential_rng(mu); }
    """
    with pytest.warns(SamplingWarning, match="NaN for wait"):
        draws = sample(KEY, from_stan(code)).draws
    assert has_moments(draws["mu"], 2, 1) and has_moments(draws["less"], 1, 1)
    np.testing.assert_array_equal(np.isnan(draws["wait"]), draws["mu"] <= 0)


def test_generated_quantities_that_cannot_run_are_named():
    code = """
    parameters { real mu; }
    transformed parameters { real less = mu - 1; }
    model { mu ~ normal(2, 1); }
    generated quantities { real angle = von_mises_rng(mu, 1); }
    """
    with pytest.warns(SamplingWarning, match="generated quantities"):
        assert has_moments(sample(KEY, from_stan(code)).draws["less"], 1, 1)


def test_random_transformed_data_follow_the_key():
    model = from_stan("""
    transformed data { real t = uniform_rng(-50, 50); }
    parameters { real mu; } model { mu ~ normal(t, 1); }
    generated quantities { real seen = t; }""")
    runs = [sample(jax.random.key(seed), model).draws for seed in (3, 4, 3)]
    first, other, again = (np.unique(draws["seen"]).item() for draws in runs)
    assert first == again != other and has_moments(runs[1]["mu"], other, 1)


def test_element_of_an_array_of_matrices_is_named_as_in_stan():
    model = from_stan("""
    parameters { array[2] matrix[2, 3] a; }
    model {
      for (i in 1:2) for (j in 1:2) for (k in 1:3)
        a[i, j, k] ~ student_t(i == 2 && j == 1 && k == 2 ? 1 : 100, 0, 1);
    }""")
    assert "tails of a[2,1,2] are" in warnings_of(model, reparameterize=False)


@short
@pytest.mark.parametrize(
    "statement", ["if (used) y ~ normal(mu, sd);", "log(y) ~ normal(mu, sd * used);"]
)
def test_data_are_filed_rightly_or_not_at_all(statement):
    code = "data { int used; real sd; vector[2] y; } parameters { real mu; }"
    data = {"used": 1, "sd": 2.0, "y": [1.0, 2.0]}
    tree = sample(
        KEY, from_stan(f"{code} model {{ {statement} }}", data), None, 9
    ).to_arviz()
    observed, constant = (
        set(tree[group].data_vars) if group in tree else set()
        for group in ("observed_data", "constant_data")
    )
    assert observed <= {"y"} and "y" not in constant


def test_empty_data_and_starts_and_a_unit_vector():
    code = """
    data { int n; vector[n] y; }
    parameters { vector[n] none; unit_vector[2] u; }
    model { y ~ normal(none, 1); }
    """
    starts = {"none": [], "u": [0.6, -0.8]}
    draws = sample(KEY, from_stan(code, {"n": 0}), initial_values=starts).draws
    assert has_moments(draws["u"][..., 0], 0, 0.5)


def test_include_with_a_leading_slash(tmp_path):
    (tmp_path / "rest.stan").write_text(PLAIN)
    (tmp_path / "model.stan").write_text("#include /rest.stan\n")
    assert has_moments(
        sample(KEY, from_stan(tmp_path / "model.stan")).draws["mu"], 2, 1
    )


@pytest.mark.parametrize(
    ("start", "statement", "data", "cause"),
    [
        ("data { tuple(real, int) t; }", "", {"t": {"1": 0.5, "2": 1}}, "tuple"),
        ("", 'if (mu > 99) fatal_error("no");', {}, "fatal_error"),
    ],
)
def test_what_the_interpreter_lacks_is_named(start, statement, data, cause):
    with pytest.raises(ValueError, match=cause):
        from_stan(start + PLAIN.replace("model {", f"model {{ {statement}"), data)


@pytest.mark.parametrize("seed", range(3))
def test_shape_that_overflows_into_rounding_does_not_capture_the_chains(seed):
    """Far out, the negative binomial's terms cancel to huge values of either sign."""
    code = """
    data { array[200] int y; }
    parameters { real level; real<lower=0> shape; }
    model { shape ~ inv_gamma(0.4, 0.3); y ~ neg_binomial_2_log(level, shape); }
    """
    y = np.random.default_rng(0).negative_binomial(3, 0.1, 200)
    draws = sample(jax.random.key(seed), from_stan(code, {"y": y})).draws
    assert 1 < draws["shape"].min() < draws["shape"].max() < 10
