import jax
import numpy as np
import pooch
import pytest
from scipy import stats

from validation.measurements.walnuts import DENSITIES
from validation.targets import build_target, data

from ..helpers import Z_LIMIT

SYNTHETIC = [
    ["funnel", 3, 4.0],
    ["banana", 3, 1.0],
    ["banana", 2, 100.0],
    ["normal", 3, 0.1],
    ["anisotropic", 2],
]


def is_centred(values):
    return np.all(np.abs(stats.ttest_1samp(values, 0).statistic) < Z_LIMIT)


@pytest.mark.parametrize("specification", SYNTHETIC)
def test_sampler_density_moments_and_cdfs_agree(specification):
    target = build_target(specification)
    x = target.draw(np.random.default_rng(0), 40_000)
    mean, variance = target.coordinate_moments
    assert is_centred(x - mean) and is_centred((x - mean) ** 2 - variance)

    def satisfies_stein(x):
        return is_centred(x * jax.vmap(jax.grad(target.logdensity))(x) + 1)

    assert satisfies_stein(x) and not satisfies_stein(1.1 * x)
    for k in (0, 1):
        assert stats.kstest(target.cdf(k, x[:, k]), "uniform").pvalue > 1e-5
        assert stats.kstest(target.cdf(k, 1.2 * x[:, k]), "uniform").pvalue < 1e-5


def test_eight_schools_quadrature_matches_the_known_values():
    exact = build_target(["eight_schools"]).reference
    found = exact.mean[0], np.sqrt(exact.variance[0])
    np.testing.assert_allclose(found, [0.8021, 1.1712], atol=1e-4)


@pytest.mark.parametrize("name", DENSITIES)
def test_walnuts_gets_the_same_densities(name):
    target = build_target([name] if name == "eight_schools" else [name, 4, 1.5])
    offsets = []
    for x in np.random.default_rng(0).normal(size=(3, target.dimension)):
        gradient = np.empty_like(x)
        offsets.append(DENSITIES[name](x, gradient, 1.5) - target.logdensity(x))
        np.testing.assert_allclose(gradient, jax.grad(target.logdensity)(x))
    assert np.ptp(offsets) < 1e-9


@pytest.mark.parametrize(
    ("name", "dimension"), [("sonar", 122), ("ionosphere", 68), ("prostate", 102)]
)
def test_horseshoe_shapes(name, dimension, monkeypatch):
    monkeypatch.setattr(data, "_download_failures", ["downloads are off in tests"])
    try:
        target = build_target(["horseshoe", name, 10])
    except data.Unavailable as error:
        pytest.skip(str(error))
    assert target.dimension == dimension
    assert np.isfinite(target.logdensity(np.zeros(dimension)))


def test_missing_or_wrong_data_names_the_remedy(tmp_path, monkeypatch):
    attempts = []

    def offline(url, *arguments, **options):
        attempts.append(url)
        raise ConnectionError

    monkeypatch.setenv("AUTOMALA_DATA", str(tmp_path))
    monkeypatch.setattr(pooch, "retrieve", offline)
    monkeypatch.setattr(data, "_download_failures", [])
    for name in ("sonar", "ionosphere"):
        with pytest.raises(data.Unavailable, match="AUTOMALA_DATA"):
            data.fetch(f"horseshoe/{name}.csv")
    assert len(attempts) == 1
    (tmp_path / "horseshoe").mkdir()
    (tmp_path / "horseshoe" / "sonar.csv").write_text("other")
    with pytest.raises(data.Unavailable, match="checksum"):
        data.fetch("horseshoe/sonar.csv")
