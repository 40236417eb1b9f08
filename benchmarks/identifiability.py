"""All subsets of 20 parameters against a NumPy loop, and the analysis of a large model."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Row, require, speedup, take_turns

import pyident

SIZE = 100


def numpy_loop(matrix: np.ndarray) -> np.ndarray:
    """The quickest plain way: the Gram matrix once, and the eigenvalues of each block."""
    unit = matrix / np.linalg.norm(matrix, axis=0)
    gram, p = unit.T @ unit, matrix.shape[1]
    subsets = (subset for size in range(2, p + 1) for subset in combinations(range(p), size))
    return np.array([np.linalg.eigvalsh(gram.take(s, 0).take(s, 1))[0] for s in subsets]) ** -0.5


def all_subsets() -> Row:
    random = np.random.default_rng(0)
    matrix = random.standard_normal((200, 20)) @ random.standard_normal((20, 20))
    found = {}
    seconds = take_turns(
        {
            "ours": lambda: found.update(
                ours=pyident.identifiability(pd.DataFrame(matrix)).subsets()["gamma"]
            ),
            "numpy": lambda: found.update(numpy=numpy_loop(matrix)),
        },
        rounds=3,
    )
    require(np.allclose(found["ours"], found["numpy"], rtol=1e-8, atol=0), "the indices differ")
    work = "γ of all 2²⁰ subsets of 20 parameters"
    return speedup(work, "a NumPy loop", seconds["ours"], seconds["numpy"], 5)


def network() -> tuple[str, dict[str, float]]:
    """A chain of saturating steps with a shortcut at every seventh, and rates over two decades."""
    lines = [f"v{i} = k{i} * x{i} / (1 + x{i} + 0.1 * x{(i + 13) % SIZE})" for i in range(SIZE)]
    for i in range(SIZE):
        before, far = (i - 1) % SIZE, (i - 21) % SIZE
        inflow = f"{0.7 if before % 7 == 0 else 1} * v{before}" + f" + 0.3 * v{far}" * (
            far % 7 == 0
        )
        lines += [f"dx{i}/dt = {inflow} - v{i}", f"x{i}(0) = {1 + i % 3}"]
    rates = 10 ** np.random.default_rng(0).uniform(-1, 1, SIZE)
    return "\n".join(lines), {f"k{i}": rate for i, rate in enumerate(rates)}


def analyse_network() -> None:
    """Runs in a process of its own, so that the memory is its own and nothing is cached."""
    (text, rates), times = network(), np.linspace(0.5, 25, 50)
    noise = {f"x{i}": pyident.Noise(sd=0.05) for i in range(SIZE)}
    result = pyident.identifiability(pyident.Problem(text, {"t": times}, rates, noise=noise))
    top = result.ranking[0]
    str(result)
    finished = time.time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    model, step = pyident.Model(text), 1e-3
    up, down = (
        model.simulate(times, rates | {top: rates[top] * (1 + h)})[list(noise)]
        for h in (step, -step)
    )
    msqr = np.sqrt(np.mean(((up - down).to_numpy() / (2 * step * 0.05)) ** 2))
    error = abs(result.importance.loc[top, "msqr"] / msqr - 1)
    print(json.dumps({"finished": finished, "peak": peak, "error": error}))


def large_model() -> Iterator[Row]:
    start = time.time()
    output = subprocess.check_output([sys.executable, Path(__file__)])
    found = json.loads(output)
    require(found["error"] < 1e-3, "the top importance differs from central differences")
    work = f"Identifiability of {SIZE} states and {SIZE} parameters, from text to ranking"
    yield Row(work, "wall time", found["finished"] - start, 60, at_most=True, unit="s")
    yield Row(work, "peak memory", found["peak"] / 1e9, 2, at_most=True, unit="GB")


def run() -> Iterator[Row]:
    yield all_subsets()
    yield from large_model()


if __name__ == "__main__":
    analyse_network()
