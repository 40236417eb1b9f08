"""The speed of fits and of sensitivities, against the fastest peers."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import numpy as np
import ours
import peers
import workloads as w
from timing import Row, duration, require, speedup, take_turns
from workloads import Floats

import pyident
from pyident import _core

BATCH, SINGLES = 4000, 30


def run() -> Iterator[Row]:
    yield from monod_fits()
    yield from monod_fits_on_avx2()
    yield from rate_fits()
    yield from stiff_sensitivities()
    yield from profiles()


def per_fit(
    contenders: dict[str, tuple[Callable[[Floats], Floats], int]], sd: Floats | float
) -> dict[str, float]:
    """Each contender fits its number of data sets, and must reach the minimum of the first 30."""
    calls = {}
    for name, (fit_sets, count) in contenders.items():
        sets = w.monod_sets(count)
        for theta, data in zip(fit_sets(sets)[:SINGLES], sets, strict=False):
            require(w.is_monod_minimum(theta, data, sd), f"{name} missed a minimum of W1")
        calls[name] = lambda fit_sets=fit_sets, sets=sets: fit_sets(sets)
    return {name: time / contenders[name][1] for name, time in take_turns(calls).items()}


def one_by_one(
    fit: Callable[[Floats], Floats], count: int = SINGLES
) -> tuple[Callable[[Floats], Floats], int]:
    return lambda sets: np.array([fit(data) for data in sets]), count


def monod_fits() -> Iterator[Row]:
    sd = w.monod_sd()
    problems = {data.tobytes(): ours.monod_problem(data, sd) for data in w.monod_sets(SINGLES)}

    def single(method: str) -> Callable[[Floats], Floats]:
        return lambda data: pyident.fit(problems[data.tobytes()], method).estimates.to_numpy()

    contenders = {
        "batch": (lambda sets: ours.fit_monod_sets(sets, sd), BATCH),
        "threads": (lambda sets: ours.fit_monod_sets(sets, sd, workers=2), BATCH),
        "assessed": (lambda sets: ours.fit_monod_sets(sets, sd, assess=True), BATCH // 8),
        "single": one_by_one(single("auto")),
        "built": one_by_one(
            lambda data: pyident.fit(ours.monod_problem(data, sd)).estimates.to_numpy()
        ),
        "simplex": one_by_one(single("simplex")),
    }
    if peers.installed("heyoka"):
        states, solve = peers.heyoka_monod()
        contenders |= {
            "heyoka": one_by_one(lambda data: peers.fit_with_sensitivities(solve, data, sd)),
            "heyoka, differences": one_by_one(lambda d: peers.fit_with_differences(states, d, sd)),
            "heyoka, simplex": one_by_one(lambda data: peers.fit_with_simplex(states, data, sd)),
        }
    if peers.installed("amici", "antimony"):
        amici = peers.amici_solver("monod")
        contenders["AMICI"] = one_by_one(lambda data: peers.fit_with_sensitivities(amici, data, sd))
    times = per_fit(contenders, sd)

    if "heyoka" in times:
        heyoka, name = min(times["heyoka"], times["heyoka, differences"]), "heyoka + leastsq"
        yield speedup("W1, fit_many, per fit", name, times["batch"], heyoka, 12)
        yield speedup("W1, one fit call", name, times["single"], heyoka, 2)
        yield speedup("W1, a new Problem and its fit", name, times["built"], heyoka, 1)
        yield speedup(
            "W1, one simplex fit",
            "heyoka + Nelder-Mead",
            times["simplex"],
            times["heyoka, simplex"],
            3,
        )
    if "AMICI" in times:
        yield speedup(
            "W1, fit_many, per fit", "AMICI + leastsq", times["batch"], times["AMICI"], 100
        )
    if peers.installed("basico", "antimony"):
        yield against_copasi("W1", sd, 100)
        yield against_copasi("W1 unweighted", 1.0, None)
    cost = times["assessed"] / times["batch"]
    yield Row(
        "W1, time with assess=True",
        "without",
        cost,
        15,
        at_most=True,
        detail=duration(times["assessed"]),
    )
    yield speedup("W1, two threads", "one thread", times["threads"], times["batch"], 1.8)


def monod_fits_on_avx2() -> Iterator[Row]:
    """In a new process, since the cap is read at the import. The peer is not capped."""
    if _core.INSTRUCTION_SET == "avx512" and peers.installed("heyoka"):
        capped = os.environ | {"PYIDENT_INSTRUCTION_SET": "avx2"}
        times = json.loads(subprocess.check_output([sys.executable, __file__], env=capped))
        yield speedup("W1 on AVX2, fit_many, per fit", "heyoka + leastsq", *times, None)


def batch_and_heyoka() -> tuple[float, float]:
    sd, (states, solve) = w.monod_sd(), peers.heyoka_monod()
    contenders = {
        "batch": (lambda sets: ours.fit_monod_sets(sets, sd), BATCH),
        "heyoka": one_by_one(lambda data: peers.fit_with_sensitivities(solve, data, sd)),
        "heyoka, differences": one_by_one(lambda d: peers.fit_with_differences(states, d, sd)),
    }
    times = per_fit(contenders, sd)
    return times.pop("batch"), min(times.values())


def against_copasi(name: str, sd: Floats | float, target: float | None) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            "batch": (lambda sets: ours.fit_monod_sets(sets, sd), BATCH),
            "COPASI": one_by_one(peers.copasi_monod(folder, weighted=np.ndim(sd) > 0)),
        }
        times = per_fit(contenders, sd)
    return speedup(f"{name}, fit_many, per fit", "COPASI", times["batch"], times["COPASI"], target)


def rate_fits() -> Iterator[Row]:
    many, few = w.rate_sets(50_000), w.rate_sets(1000)
    contenders = {
        "ours": lambda: ours.fit_rate_sets(many).estimates.to_numpy(),
        "SciPy": lambda: np.array([peers.scipy_rate_fit(rates) for rates in few]),
    }
    same = np.allclose(contenders["ours"]()[: len(few)], contenders["SciPy"](), rtol=1e-3, atol=0)
    require(same, "pyident and SciPy differ on W2")
    times = take_turns(contenders)
    yield speedup(
        "W2, fit_many, per fit",
        "SciPy leastsq",
        times["ours"] / len(many),
        times["SciPy"] / len(few),
        50,
    )


def stiff_sensitivities() -> Iterator[Row]:
    """Each tool has its model ready, and goes from parameters to an array of sensitivities."""
    table = {"t": w.ROBERTSON_TIMES} | dict.fromkeys("abc", np.zeros(len(w.ROBERTSON_TIMES)))
    functions = pyident.callables(pyident.Problem(w.ROBERTSON, table, w.ROBERTSON_RATES))
    solvers = {"pyident": lambda k: -functions.jacobian(k).reshape(3, -1, 3).transpose(1, 0, 2)}
    if peers.installed("casadi"):
        solvers["CasADi"] = peers.casadi_robertson(augmented=True)
        solvers["CasADi, native"] = peers.casadi_robertson(augmented=False)
    if peers.installed("amici", "antimony"):
        amici = peers.amici_solver("robertson")
        solvers["AMICI"] = lambda k: amici(k)[1]

    rates, exact = np.array(list(w.ROBERTSON_RATES.values())), w.robertson_sensitivities()
    for name, solve in solvers.items():
        error = np.abs(solve(rates) - exact) / np.abs(exact).max(axis=0)
        require(error.max() < 1e-4, f"{name} has an error of {error.max():.0e} on W3")
    # The points differ, so that nothing can be answered from a cache.
    points = rates * np.linspace(1, 1.01, 20)[:, None]
    times = take_turns({name: lambda f=f: list(map(f, points)) for name, f in solvers.items()})
    for peer in ("CasADi", "AMICI"):
        if theirs := [time for name, time in times.items() if name.startswith(peer)]:
            yield speedup("W3 with sensitivities", peer, times["pyident"] / 20, min(theirs) / 20, 2)


def profiles() -> Iterator[Row]:
    if not peers.installed("lmfit"):
        return
    import lmfit

    data, sd = w.monod_sets(1)[0], w.monod_sd()
    fit = pyident.fit(ours.monod_problem(data, sd))

    def residuals(parameters: lmfit.Parameters) -> Floats:
        theta = np.array([parameters[name].value for name in w.NAMES])
        return ((w.monod_states(theta, w.RTOL, w.ATOL) - data) / sd).ravel()

    start = lmfit.create_params(**dict(zip(w.NAMES, w.START, strict=True)))
    minimizer = lmfit.Minimizer(residuals, start, epsfcn=1e-10, ftol=1e-6)
    result = minimizer.leastsq()
    contenders = {
        "ours": lambda: pyident.profile(fit, workers=1, progress=False).intervals.to_numpy(),
        "lmfit": lambda: lmfit.conf_interval(minimizer, result, sigmas=[0.95]),
    }
    ends = contenders["ours"]()
    theirs = np.array([[found[0][1], found[-1][1]] for found in contenders["lmfit"]().values()])
    require(bool((np.abs(ends - theirs) < 5e-3 * np.diff(ends)).all()), "the profiles differ")
    times = take_turns(contenders, rounds=5)
    yield speedup(
        "W1, four profile intervals", "lmfit conf_interval", times["ours"], times["lmfit"], 100
    )


if __name__ == "__main__":
    print(json.dumps(batch_and_heyoka()))
