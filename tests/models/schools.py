"""The centred eight schools, which every adapter samples."""

import numpy as np

from validation.targets.hierarchical import eight_schools

from ..helpers import has_moments


def is_schools_posterior(draws):
    exact = eight_schools().reference
    assert {"mu", "tau", "theta", "variance"} <= set(draws)
    np.testing.assert_allclose(draws["variance"], draws["tau"] ** 2)
    found = np.log(draws["tau"]), draws["mu"]
    return all(map(has_moments, found, exact.mean, exact.variance))
