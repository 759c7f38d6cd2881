"""What a warm start saves when a tenth of the data is left out."""

import jax
import numpy as np

from blackjax_automala import from_stan, sample
from validation.targets.programs import read_program

from .timing import Row, with_geometric_mean

_PROGRAMS = "birthwt", "cbpp", "kidney", "penicillin", "sleep_slopes", "epilepsy_slopes"


def _row(name: str) -> Row:
    program, keys = read_program(f"brms/{name}"), jax.random.split(jax.random.key(0))
    earlier = sample(keys[0], from_stan(program.code, program.data), progress=False)
    count = program.data["N"]
    is_kept = np.random.default_rng(0).permutation(count) >= count // 10
    data = {
        name: np.asarray(x)[is_kept] if np.shape(x)[:1] == (count,) else x
        for name, x in program.data.items()
    }
    model = from_stan(program.code, data | {"N": int(is_kept.sum())})
    runs = [
        sample(keys[1], model, warm_start=x, progress=False) for x in (earlier, None)
    ]
    warm, cold = (run.warmup_info.num_gradient_evals.sum() for run in runs)
    return Row(name, warm, cold, cold / warm, "warns" * bool(runs[0].warnings))


def refit() -> list[Row]:
    """Warm-up's gradients with `warm_start` as ours, and without it as peer."""
    return with_geometric_mean(list(map(_row, _PROGRAMS)))
