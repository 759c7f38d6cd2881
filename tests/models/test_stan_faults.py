"""Stan input and output that could otherwise be wrong without a word."""

import jax
import numpy as np
import pytest
import stanli

from blackjax_automala import SamplingWarning, from_stan, sample
from blackjax_automala.models.stan._names import columns_of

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


def generated(statements, points=(0.3,), functions=""):
    """The values of a draw at each point, and the model's warnings."""
    adapter = from_stan(f"""functions {{ {functions} }}
    parameters {{ real mu; }} transformed parameters {{ real less = mu - 1; }}
    model {{ mu ~ normal(2, 1); }} generated quantities {{ {statements} }}""")._adapter
    positions, names = np.array(points)[:, None], adapter.quantities.order
    values = adapter.quantities.on_host(positions, np.arange(len(points)), names)
    return values, " ".join(adapter.quantities.warnings)


def test_generator_that_stanli_lacks_costs_only_what_depends_on_it(capfd):
    values, told = generated(
        """real first = mu + 1, second = mu + 2;
        corr_matrix[2] prior_cor = lkj_corr_rng(2, 1);
        real corner = prior_cor[1, 2];
        vector[3] log_lik; array[3] int y_rep; int count = 0;
        for (n in 1:3) {
          real centre = n * mu;
          { int own = angle_rng(centre) > 0; y_rep[n] = own; }
          { real own = -centre; log_lik[n] = own; }
        }
        while (angle_rng(mu) < 0) count += 1;
        int stop = 0;
        for (n in 1:9) { if (n > 4) break; stop = n; }
        real last = sum(log_lik) + normal_rng(0, 1e-9);""",
        functions="real angle_rng(real x) { return von_mises_rng(x, 1); }",
    )
    assert list(values) == ["mu", "less", "first", "second", "log_lik", "stop", "last"]
    np.testing.assert_allclose(
        np.hstack([x[0] for x in values.values()]),
        [0.3, -0.7, 1.3, 2.3, -0.3, -0.6, -0.9, 4, -1.8],
        atol=1e-7,
    )
    assert "lack prior_cor, corner, y_rep, count." in told
    assert "only the constrained parameters" not in "".join(capfd.readouterr())


def test_generator_that_only_some_draws_reach_spares_the_rest():
    values, _ = generated(
        "real angle = 0; if (mu > 50) angle = von_mises_rng(0, 1); real more = mu + 1;",
        (3.0, 60.0),
    )
    np.testing.assert_array_equal(values["angle"], [0, np.nan])
    np.testing.assert_array_equal(values["more"], [4, 61])


def test_generated_quantities_that_cannot_run_are_named():
    code = f"{PLAIN} generated quantities {{ real angle = von_mises_rng(mu, 1); }}"
    with pytest.warns(SamplingWarning, match="lack angle"):
        assert has_moments(sample(KEY, from_stan(code)).draws["mu"], 2, 1)


@pytest.mark.parametrize(
    ("functions", "statements"),
    [
        ("", "real r = exp(x); jacobian += x;"),
        ("", "real r = exp(x); jacobian += [x, x]' / 4; jacobian += {x / 2};"),
        ("", "real r = exp(x); jacobian += x + 800; jacobian += -800;"),
        ("", "real r = exp(x); if (x > 0) jacobian += x; else jacobian += -x;"),
        (
            "real up_jacobian(real x) { jacobian += x; return exp(x); }"
            "real outer_jacobian(real x) { return up_jacobian(x); }",
            "real r = outer_jacobian(x);",
        ),
        (
            "real up_jacobian(real x) { jacobian += x / 2;"
            "return square(lower_bound_jacobian(x / 2, 0)); }",
            "real r = up_jacobian(x);",
        ),
    ],
)
def test_jacobian_statement(functions, statements):
    model = from_stan(f"""functions {{ {functions} }} parameters {{ real x; }}
    transformed parameters {{ {statements} }} model {{ r ~ gamma(5, 1); }}""")
    value, slope = jax.value_and_grad(model.logdensity_fn)(np.array([0.3]))
    assert [value, *slope] == pytest.approx([1.5 - np.exp(0.3), 5 - np.exp(0.3)])
    assert model.constrain(np.array([0.3]))["r"] == pytest.approx(np.exp(0.3))


@pytest.mark.parametrize(
    ("outcome", "distribution", "bounds"),
    [
        ("v", "normal(m, 2)", "0, "),
        ("v", "normal(m, 2)", ", 3"),
        ("exp(v)'", "gamma(2, exp(m))", "0.5, 3"),
        ("v", "normal(m, 2)", "0.25, "),
        ("y", "normal(m, 2)", "v[1], "),
        ("k", "poisson(exp(m))", "1, "),
        ("k", "poisson(exp(m))", "2, 9"),
    ],
)
def test_truncated_vector_is_the_same_as_a_loop(outcome, distribution, bounds):
    start = """transformed data { vector[2] y = [1, 2]'; array[2] int k = {2, 5}; }
    parameters { vector[2] v; real m; }"""
    rest, point = f"~ {distribution} T[{bounds}];", np.array([0.2, 0.6, 0.4])
    (value, slope), (expected, expected_slope) = (
        jax.value_and_grad(model._adapter.with_constants(model).logdensity_fn)(point)
        for model in (
            from_stan(f"{start} model {{ if (m < 9) {head} {rest} }}")
            for head in (outcome, f"for (each in {outcome}) each")
        )
    )
    assert value == pytest.approx(expected)
    assert value == -np.inf or slope == pytest.approx(expected_slope)


def test_array_literals_in_sizes_and_bounds():
    code = """data { int n;
    array[size({n, n})] matrix<lower=min({0, n})>[max({n, 1}), 2] a; }
    transformed data { array[2] int k = {1, 2}, j = {2, 1}; vector[sum({n, 1})] t; }
    parameters { real x; } transformed parameters { real corner = a[2, k[1], j[1]]; }"""
    given = np.arange(12).reshape(2, 3, 2)
    assert from_stan(code, {"n": 3, "a": given}).constrain(np.zeros(1))["corner"] == 7
    with pytest.raises(ValueError, match="variable a has shape"):
        from_stan(code, {"n": 3, "a": given.reshape(2, 2, 3)})


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("parameters { real x; sum_to_zero_vector[0] site; }", "site is a sum_to_zero"),
        ("parameters { array[2] simplex[0] share; }", "share is a simplex of size 0"),
        ("parameters { matrix[99999, 99999] x; }", "With x, .* 5,000,000 parameters"),
        (
            PLAIN + "generated quantities { vector[30000000] y; }",
            "With y, .* 20,000,000 values",
        ),
        (
            "transformed data { vector[0] none; vector[3] w = none; }" + PLAIN,
            "w is assigned a value of another shape",
        ),
        (PLAIN.replace("(2,", "(" * 200 + "2" + ")" * 199 + ","), "100 deep"),
        (PLAIN.replace("mu ~", "if (1) " * 2000 + "mu ~"), "100 deep"),
        (PLAIN.replace("(2,", "(" + "mu + " * 600 + "2,"), "512 deep"),
        (PLAIN.replace("(2,", "(" + "mu + " * 100_000 + "2,"), "5,000 operators"),
    ],
    ids=lambda text: text[:40],
)
def test_what_is_past_a_limit_is_named(code, cause):
    with pytest.raises(ValueError, match=cause):
        from_stan(code)


def test_identity_is_the_whole_text_and_all_the_data(tmp_path):
    code = f"data {{ real cut; vector[2] v; }} {PLAIN}\n#include rest.stan\n"
    rest = "generated quantities { int over = mu > cut; }"

    def identity(code=code, rest=rest, **changes):
        (tmp_path / "model.stan").write_text(code)
        (tmp_path / "rest.stan").write_text(rest)
        data = {"cut": 9, "v": [1, np.nan]} | changes
        return from_stan(tmp_path / "model.stan", data)._adapter.identity()

    same = {
        identity(),
        identity(cut=9.0, v=np.array([1, -np.nan]), undeclared="text"),
        identity(code.replace(";", "; // a comment\n")),
    }
    others = {
        identity(cut=12),
        identity(v=[1 + 1e-15, np.nan]),
        identity(rest=rest.replace(">", "<")),
        identity(code.replace("(2,", "(3,")),
    }
    assert len(same) == 1 and len(same | others) == 5


def test_identity_of_a_bridgestan_model_has_its_data():
    code = f"data {{ real cut; }} {PLAIN}"
    models = [
        stanli.bridgestan_model(stan_code=code, data={"cut": x}) for x in (1, 1, 2)
    ]
    first, again, other = (from_stan(model)._adapter.identity() for model in models)
    assert first == again != other


def test_data_are_copied():
    data = {"v": np.array([0.5, 1.5])}
    adapter = from_stan(f"data {{ vector[2] v; }} {PLAIN}", data)._adapter
    before = adapter.identity()
    data["v"][0] = 7
    assert adapter.identity() == before


def test_columns_of_tuples_and_complex_numbers():
    names = "m.1.1 m.2.1 m.1.2 m.2.2 z.1.real z.1.imag z.2.real z.2.imag t.1:1 t.1:2.1 "
    names += "t.1:2.2 t.2:1 t.2:2.1 t.2:2.2 s"
    assert {name: x.tolist() for name, x in columns_of(names.split()).items()} == {
        "m": [[0, 2], [1, 3]],
        "z": [[4, 5], [6, 7]],
        "t.1": [8, 11],
        "t.2": [[9, 10], [12, 13]],
        "s": 14,
    }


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


def test_a_gradient_that_fails_only_at_the_origin_gives_no_warning():
    code = "parameters { vector[2] x; } model { target += -sqrt(dot_self(x)); }"
    assert not sample(jax.random.key(0), from_stan(code)).warnings
