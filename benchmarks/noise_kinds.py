"""What an evaluation of W1 costs in a batch with each kind of noise, against normal noise."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import workloads as w
from scipy.signal import lfilter
from timing import Row, duration, require, take_turns

import pyident
from pyident import Noise

SETS = 1000
TARGET = 2


def kinds() -> dict[str, tuple[str, Noise, w.Floats]]:
    """An output as an expression of its state, its noise, and simulated [set, time, output]."""
    random, states = np.random.default_rng(0), w.monod_states(w.TRUTH)
    shape = (SETS, *states.shape)
    counts, limit = np.broadcast_to(50 * states + 1, shape), float(np.quantile(states, 1 / 3))
    normal = states + random.normal(0, 0.1, shape)
    memory = lfilter([0.1 * np.sqrt(1 - 0.7**2)], [1, -0.7], random.normal(size=shape), axis=1)
    return {
        "normal": ("{}", Noise(), normal),
        "Poisson": ("50 * {} + 1", Noise(distribution="poisson"), random.poisson(counts)),
        "negative binomial": (
            "50 * {} + 1",
            Noise(distribution="negative_binomial"),
            random.negative_binomial(20, 20 / (20 + counts)),
        ),
        "binomial": (
            "{} / 20 + 0.01",
            Noise(distribution="binomial", trials=1000),
            random.binomial(1000, states / 20 + 0.01, shape),
        ),
        "Laplace": ("{}", Noise(distribution="laplace"), states + random.laplace(0, 0.07, shape)),
        "censored": ("{}", Noise(limits=(limit, None)), normal),
        "AR(1)": ("{}", Noise(correlation="ar1"), states + memory),
    }


def run() -> Iterator[Row]:
    calls, evaluations = {}, {}
    for name, (form, noise, sets) in kinds().items():
        model = f"{w.MONOD}\ns = {form.format('S')}\nx = {form.format('X')}"
        observations = {"s": sets[..., 0], "x": sets[..., 1]}
        table = {"t": w.TIMES} | {output: values[0] for output, values in observations.items()}
        start = dict(zip(w.NAMES, w.START, strict=True))
        problem = pyident.Problem(model, table, start, noise=noise)
        calls[name] = partial(
            pyident.fit_many, problem, observations=observations, workers=1, progress=False
        )
        batch = calls[name]()
        error = batch.estimates[w.NAMES].median() / w.TRUTH - 1
        require(batch.converged.mean() > 0.98 and error.abs().max() < 0.1, f"{name} fits failed")
        evaluations[name] = batch.evaluations.sum()
    each = {name: time / evaluations[name] for name, time in take_turns(calls, 3).items()}
    for name in list(each)[1:]:
        detail = f"{duration(each[name])} / {duration(each['normal'])}"
        detail += f"; {evaluations[name] / SETS:.0f} evaluations a fit"
        ratio = each[name] / each["normal"]
        yield Row(f"W1, an evaluation, {name}", "normal noise", ratio, TARGET, True, detail=detail)
