"""Twelve models of the kinds in the galleries of PyMC, Bambi and NumPyro.

Each builder imports its own library. A NumPyro builder gives the model function.
`export.R` writes the data, and names their sources.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .data import fetch


def _path(table: str) -> Path:
    return fetch(f"python/data/{table}.csv")


def _read(table: str) -> Any:
    import pandas as pd

    return pd.read_csv(_path(table))


def _standard(values: Any) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _fourier(cycles: np.ndarray, order: int) -> np.ndarray:
    angles = 2 * np.pi * np.outer(cycles, np.arange(1, order + 1))
    return np.hstack([np.sin(angles), np.cos(angles)])


def pymc_marginal_gp() -> Any:
    """Marginal Matern 5/2 Gaussian process for 100 years of the Nile's flow."""
    import pymc as pm

    data = _read("nile")
    decades = (data[["year"]].to_numpy() - 1871) / 10
    with pm.Model() as model:
        length = pm.Gamma("length", alpha=2, beta=1)
        amplitude = pm.HalfCauchy("amplitude", 5)
        noise = pm.HalfCauchy("noise", 5)
        process = pm.gp.Marginal(cov_func=amplitude**2 * pm.gp.cov.Matern52(1, length))
        process.marginal_likelihood(
            "flow", X=decades, y=_standard(data.flow), sigma=noise
        )
    return model


def pymc_stochastic_volatility() -> Any:
    """Student-t returns with a centred random-walk log volatility: 500 trading days."""
    import pymc as pm

    returns = _read("sp500").percent.to_numpy()[-500:] / 100
    with pm.Model(coords={"day": np.arange(len(returns))}) as model:
        drift = pm.Exponential("drift", 10)
        log_scale = pm.GaussianRandomWalk(
            "log_scale", sigma=drift, init_dist=pm.Normal.dist(0, 10), dims="day"
        )
        tails = pm.Exponential("tails", 0.1)
        pm.StudentT(
            "returns",
            nu=tails,
            sigma=pm.math.exp(log_scale),
            observed=returns,
            dims="day",
        )
    return model


def pymc_media_mix() -> Any:
    """Media mix with geometric adstock and logistic saturation: 179 simulated weeks."""
    import pymc as pm

    rng = np.random.default_rng(11)
    weeks, lags = 179, np.arange(8)
    week = np.arange(weeks)
    on_air = rng.random((weeks, 3)) < [0.9, 0.25, 0.5]
    spend = rng.gamma(3, 1, (weeks, 3)) * on_air
    spend /= spend.max(axis=0)
    padded = np.vstack([np.zeros((len(lags), 3)), spend])
    history = padded[week[:, None] + len(lags) - lags]  # week, lag, channel
    controls = np.column_stack([week / weeks, week == 58, week == 131])
    seasons = _fourier(week / 52.18, 2)

    def response(decay: Any, steepness: Any, exp: Callable) -> Any:
        weights = decay[None, :] ** lags[:, None]
        fading = exp(-steepness * (history * weights).sum(axis=1) / weights.sum(axis=0))
        return (1 - fading) / (1 + fading)

    sales = (
        3
        + response(np.array([0.4, 0.2, 0.6]), np.array([4, 3, 2]), np.exp) @ [3, 2, 1.5]
        + controls @ [1.2, 1.5, 2.5]
        + seasons @ [0.1, -0.3, 0.4, 0.05]
        + rng.normal(0, 0.25, weeks)
    )
    coords = {
        "week": week,
        "channel": ["search", "television", "social"],
        "control": ["trend", "launch", "holiday"],
        "wave": np.arange(4),
    }
    with pm.Model(coords=coords) as model:
        decay = pm.Beta("decay", 1, 3, dims="channel")
        steepness = pm.Gamma("steepness", 3, 1, dims="channel")
        ceiling = pm.HalfNormal("ceiling", 2, dims="channel")
        contribution = pm.Deterministic(
            "contribution",
            ceiling * response(decay, steepness, pm.math.exp),
            dims=("week", "channel"),
        )
        mean = (
            pm.Normal("base", 0, 2)
            + contribution.sum(axis=1)
            + pm.math.dot(controls, pm.Normal("control_effect", 0, 2, dims="control"))
            + pm.math.dot(seasons, pm.Laplace("season", 0, 1, dims="wave"))
        )
        pm.Normal(
            "sales",
            mean,
            pm.HalfNormal("noise", 2),
            observed=sales / sales.max(),
            dims="week",
        )
    return model


def pymc_bym() -> Any:
    """BYM2 Poisson disease map with an ICAR field: lip cancer in 56 Scottish districts."""
    import pymc as pm

    data, edges = _read("scotland"), _read("scotland_edges")
    adjacent = np.zeros((len(data), len(data)), dtype=int)
    adjacent[edges.a, edges.b] = adjacent[edges.b, edges.a] = 1
    laplacian = np.diag(adjacent.sum(axis=1)) - adjacent
    variances = np.diag(np.linalg.pinv(laplacian, rcond=1e-10, hermitian=True))
    typical_variance = np.exp(np.log(variances).mean())
    with pm.Model(coords={"district": data.index}) as model:
        level, slope = pm.Normal("level", 0, 1), pm.Normal("slope", 0, 1)
        field = pm.ICAR("field", W=adjacent, dims="district")
        own = pm.Normal("own", 0, 1, dims="district")
        share, scale = pm.Beta("share", 0.5, 0.5), pm.HalfNormal("scale", 1)
        blend = (
            pm.math.sqrt(share / typical_variance) * field
            + pm.math.sqrt(1 - share) * own
        )
        risk = pm.math.exp(level + slope * _standard(data.outdoors) + scale * blend)
        pm.Poisson(
            "cases",
            risk * data.expected.to_numpy(),
            observed=data.cases,
            dims="district",
        )
    return model


def pymc_frailty() -> Any:
    """Piecewise-exponential hazards with gamma frailties: 76 catheters in 38 patients."""
    import pymc as pm

    data = _read("kidney")
    time, breaks = data.time.to_numpy(), np.array([0, 15, 30, 60, 120, 180, 300, 600])
    at_risk = np.clip(time[:, None] - breaks[:-1], 0, np.diff(breaks)) / 30
    row, interval = np.nonzero(at_risk)
    infected = (data.censored.to_numpy()[row] == 0) & (
        time[row] <= breaks[interval + 1]
    )
    x = np.column_stack(
        [
            _standard(data.age),
            data.sex == "female",
            *(data.disease == d for d in ("GN", "AN", "PKD")),
        ]
    )
    with pm.Model() as model:
        baseline = pm.Gamma("baseline", 0.1, 0.1, shape=len(breaks) - 1)
        effects = pm.Normal("effects", 0, 1, shape=x.shape[1])
        likeness = pm.Gamma("likeness", 3, 1)
        frailty = pm.Gamma("frailty", likeness, likeness, shape=38)
        relative = frailty[data.patient.to_numpy()] * pm.math.exp(
            pm.math.dot(x, effects)
        )
        expected = at_risk[row, interval] * baseline[interval] * relative[row]
        pm.Poisson("infected", expected, observed=infected.astype(int))
    return model


def pymc_large_logistic() -> Any:
    """Logistic regression with 18 standardised predictors: 20,000 ratings of lectures."""
    import pandas as pd
    import pymc as pm

    data = _read("lectures")
    departments = pd.get_dummies(data.department, prefix="department")
    table = pd.concat(
        [
            data[["semester", "lecture_age", "service"]],
            np.log(data[["lecturer_ratings", "student_ratings"]]),
            departments.drop(columns=departments.sum().idxmax()),
        ],
        axis=1,
    )
    with pm.Model(coords={"predictor": list(table.columns)}) as model:
        x = pm.Data("x", _standard(table), dims=("row", "predictor"))
        slopes = pm.Normal("slopes", 0, 1, dims="predictor")
        logit = pm.Normal("intercept", 0, 2.5) + x @ slopes
        pm.Bernoulli(
            "liked",
            logit_p=logit,
            observed=(data.rating >= 4).to_numpy(int),
            dims="row",
        )
    return model


def pymc_dirichlet_multinomial() -> Any:
    """Dirichlet-multinomial for detections of 28 butterfly species at 20 sites."""
    import pymc as pm

    data = _read("butterflies")
    counts = data.to_numpy()
    with pm.Model(coords={"site": data.index, "species": list(data.columns)}) as model:
        shares = pm.Dirichlet("shares", np.ones(counts.shape[1]), dims="species")
        concentration = pm.LogNormal("concentration", 1, 1)
        pm.DirichletMultinomial(
            "counts",
            n=counts.sum(axis=1),
            a=concentration * shares,
            observed=counts,
            dims=("site", "species"),
        )
    return model


def bambi_zero_inflated() -> Any:
    """Zero-inflated negative binomial, predictors in both parts: roaches in 262 flats."""
    import bambi as bmb

    data = _read("roaches")
    data = data.assign(
        before=_standard(np.sqrt(data.before)), log_exposure=np.log(data.exposure)
    )
    formula = bmb.Formula(
        "caught ~ before + treatment + senior + offset(log_exposure)",
        "psi ~ before + treatment + senior",
    )
    return bmb.Model(formula, data, family="zero_inflated_negativebinomial")


def bambi_nested_counts() -> Any:
    """Negative binomial mixed model: ticks on 403 chicks, in 118 broods in 63 places."""
    import bambi as bmb

    data = _read("grouseticks").astype(
        {name: "category" for name in ("year", "brood", "location")}
    )
    formula = "ticks ~ year + scale(height) + (1 | location) + (1 | brood)"
    return bmb.Model(formula, data, family="negativebinomial")


def numpyro_item_response() -> Callable:
    """Two-parameter logistic item response model: 500 pupils on 14 questions."""
    import numpyro
    import numpyro.distributions as dist

    correct = _read("maths_test").to_numpy()
    pupils, items = correct.shape

    def model() -> None:
        centre = numpyro.sample("centre", dist.Normal(0, 2))
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        item_plate = numpyro.plate("item", items, dim=-1)
        with item_plate:
            difficulty = numpyro.sample("difficulty", dist.Normal(centre, spread))
            discrimination = numpyro.sample("discrimination", dist.LogNormal(0, 0.5))
        with numpyro.plate("pupil", pupils, dim=-2):
            ability = numpyro.sample("ability", dist.Normal(0, 1))
            with item_plate:
                logits = discrimination * (ability - difficulty)
                numpyro.sample("correct", dist.Bernoulli(logits=logits), obs=correct)

    return model


def numpyro_hidden_markov() -> Callable:
    """Two-state hidden Markov model by the forward algorithm: 299 waits for a geyser."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import logsumexp

    waits, states = _standard(_read("geyser").waiting), 2

    def model() -> None:
        moves = numpyro.sample(
            "moves", dist.Dirichlet(jnp.ones((states, states))).to_event(1)
        )
        increasing = dist.TransformedDistribution(
            dist.Normal(0, 1).expand([states]), dist.transforms.OrderedTransform()
        )
        means = numpyro.sample("means", increasing)
        scales = numpyro.sample(
            "scales", dist.HalfNormal(1).expand([states]).to_event(1)
        )
        emitted = dist.Normal(means, scales).log_prob(waits[:, None])
        log_moves = jnp.log(moves)

        def advance(forward: jax.Array, emission: jax.Array) -> tuple[jax.Array, None]:
            return logsumexp(forward[:, None] + log_moves, axis=0) + emission, None

        forward, _ = jax.lax.scan(advance, emitted[0] - jnp.log(states), emitted[1:])
        numpyro.factor("waits", logsumexp(forward))

    return model


def numpyro_partial_pooling() -> Callable:
    """Centred beta-binomial pooling with a Pareto concentration: 71 groups of rats."""
    import numpyro
    import numpyro.distributions as dist

    data = _read("rat_tumours")
    rats, tumours = data.rats.to_numpy(), data.tumours.to_numpy()

    def model() -> None:
        mean = numpyro.sample("mean", dist.Uniform(0, 1))
        weight = numpyro.sample("weight", dist.Pareto(1.0, 1.5))
        with numpyro.plate("group", len(rats)):
            risk = numpyro.sample("risk", dist.BetaProportion(mean, weight))
            numpyro.sample("tumours", dist.Binomial(rats, probs=risk), obs=tumours)

    return model


_TABLES_OF: dict[Callable[[], Any], tuple[str, ...]] = {
    pymc_marginal_gp: ("nile",),
    pymc_stochastic_volatility: ("sp500",),
    pymc_media_mix: (),
    pymc_bym: ("scotland", "scotland_edges"),
    pymc_frailty: ("kidney",),
    pymc_large_logistic: ("lectures",),
    pymc_dirichlet_multinomial: ("butterflies",),
    bambi_zero_inflated: ("roaches",),
    bambi_nested_counts: ("grouseticks",),
    numpyro_item_response: ("maths_test",),
    numpyro_hidden_markov: ("geyser",),
    numpyro_partial_pooling: ("rat_tumours",),
}
GALLERY_MODELS = {build.__name__: build for build in _TABLES_OF}


def require_data(name: str) -> None:
    """Raise `Unavailable`, with the remedy, if this model reads a missing table."""
    if name in GALLERY_MODELS:
        for table in _TABLES_OF[GALLERY_MODELS[name]]:
            _path(table)
