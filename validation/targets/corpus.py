"""Thirty posteriordb posteriors as Stan programs, named `data-program`."""

from typing import Any

from .data import fetch, is_listed, posteriordb_data, posteriordb_summary

CORPUS = (
    "eight_schools-eight_schools_centered",
    "eight_schools-eight_schools_noncentered",
    "radon_mn-radon_variable_intercept_slope_centered",
    "radon_mn-radon_variable_intercept_slope_noncentered",
    "radon_mn-radon_hierarchical_intercept_centered",
    "GLMM_Poisson_data-GLMM_Poisson_model",
    "pilots-pilots",
    "seeds_data-seeds_centered_model",
    "rats_data-rats_model",
    "irt_2pl-irt_2pl",
    "lsat_data-lsat_model",
    "Mh_data-Mh_model",
    "mcycle_gp-accel_gp",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "kidiq-kidscore_momiq",
    "earnings-logearn_height",
    "arK-arK",
    "garch-garch11",
    "gp_pois_regr-gp_pois_regr",
    "dogs-dogs_hierarchical",
    "wells_data-wells_interaction_model",
    "dugongs_data-dugongs_model",
    "GLM_Poisson_Data-GLM_Poisson_model",
    "diamonds-diamonds",
    "uk_drivers-state_space_stochastic_level_stochastic_seasonal",
    "ovarian-logistic_regression_rhs",
    "election88-election88_full",
    "traffic_accident_nyc-bym2_offset_only",
)
# Both forms of this model have one posterior.
_SHARED_REFERENCES = {CORPUS[0]: CORPUS[1]}


def program_and_data(posterior: str) -> tuple[str, dict[str, Any]]:
    data, program = posterior.split("-")
    code = fetch(f"posteriordb/models/stan/{program}.stan").read_text(encoding="utf-8")
    return code, posteriordb_data(data)


def reference_means(posterior: str) -> dict[str, tuple[float, float]]:
    """Each element's mean and its standard error; empty if none was published."""
    posterior = _SHARED_REFERENCES.get(posterior, posterior)
    if not is_listed(f"mean_value/{posterior}.json"):
        return {}
    summary = posteriordb_summary(posterior, "mean_value")
    pairs = zip(summary["mean_value"], summary["mcse_mean"], strict=True)
    return dict(zip(summary["names"], pairs, strict=True))
