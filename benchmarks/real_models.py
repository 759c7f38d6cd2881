"""Where the time goes on real models, on the terms of the validation suite."""

import numpy as np

from validation.measurements.capped_runs import require
from validation.measurements.library_peers import PEERS_OF, library_peer
from validation.measurements.our_runs import gradient_share as share_of
from validation.measurements.our_runs import ours_on_library, ours_on_program
from validation.targets.gallery_models import GALLERY_MODELS
from validation.targets.library_models import library_of
from validation.targets.programs import LARGE

from .timing import Row, with_geometric_mean

_CAP = 1500


def python_models() -> list[Row]:
    """CPU seconds of a first call on twelve models, against nutpie or NumPyro."""
    rows = []
    for name in GALLERY_MODELS:
        peer = PEERS_OF[library_of(name)][-1]
        runs = ours_on_library(0, name, _CAP, key=0), library_peer(0, name, peer, _CAP)
        ours, theirs = (run.get("seconds", np.nan) for run in runs)
        rows.append(Row(name, ours, theirs, theirs / ours, peer))
    return with_geometric_mean(rows)


def gradient_share() -> list[Row]:
    """CPU seconds of our call as ours, and of its bare gradients as peer."""
    require("stanli")
    rows = []
    for name in LARGE:
        run = ours_on_program(0, name, _CAP, key=0)
        if run["status"] != "finished":
            rows.append(Row(name, np.nan, np.nan, np.nan, run["status"]))
            continue
        share = share_of(run)
        rows.append(Row(name, run["seconds"], share * run["seconds"], share))
    return rows
