"""The standard problems in pyident."""

import numpy as np
import workloads as w

import pyident


def monod_problem(data: w.Floats, sd: w.Floats | float) -> pyident.Problem:
    sd = np.broadcast_to(sd, data.shape)
    table = {"t": w.TIMES, "S": data[:, 0], "X": data[:, 1], "sd_S": sd[:, 0], "sd_X": sd[:, 1]}
    noise = {name: pyident.Noise(sd=f"sd_{name}") for name in "SX"}
    return pyident.Problem(w.MONOD, table, dict(zip(w.NAMES, w.START, strict=True)), noise=noise)


def fit_monod_sets(
    sets: w.Floats, sd: w.Floats | float, workers: int = 1, assess: bool = False
) -> w.Floats:
    """From arrays to arrays, with the problem built on the way."""
    observations = {"S": sets[..., 0], "X": sets[..., 1]}
    problem = monod_problem(sets[0], sd)
    batch = pyident.fit_many(
        problem, observations=observations, workers=workers, assess=assess, progress=False
    )
    return batch.estimates.to_numpy()


def fit_rate_sets(sets: w.Floats) -> pyident.Batch:
    table = {"conc": w.CONC, "rate": sets[0]}
    problem = pyident.Problem("rate = Vm * conc / (K + conc)", table, w.RATE_START)
    return pyident.fit_many(problem, observations={"rate": sets}, workers=1, progress=False)
