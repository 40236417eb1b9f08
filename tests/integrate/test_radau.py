"""The Radau method. A budget of steps that CVODES cannot keep shows that it did the work."""

import numpy as np
import pytest
from scipy.linalg import expm

import pyident
from pyident import Dose, Model, ModelError, Problem, Solver

FEW_STEPS = 150
BINDING = Model("""
    net = kon * drug * target - koff * bound
    ddrug/dt = -net - kel * drug
    dtarget/dt = made - net - kdeg * target
    dbound/dt = net - where(drug > 1, kint, 2 * kint) * bound
    drug(0) = 10
    target(0) = made / kdeg
    bound(0) = 0
""")
RATES = {"kon": 1e3, "koff": 500.0, "kel": 0.15, "kint": 0.05, "made": 0.4, "kdeg": 0.1}
TIMES = np.geomspace(1e-4, 48, 25)


def assert_columns_close(found, expected, share):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (np.abs(found - expected) <= share * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_doses_a_switch_and_a_steady_state_agree_with_cvodes(method):
    """The crossing's derivative divides by a fast rate, which costs CVODES two digits as well."""

    def run(call, solver):
        found = call([*TIMES, np.inf], RATES, doses=[Dose("drug", 5, time=20)], solver=solver)
        return found[["drug", "target", "bound"]]

    few = 2 * FEW_STEPS
    for call, share in ((BINDING.simulate, 1e-7), (BINDING.sensitivities, 1e-5)):
        expected = run(call, Solver("cvodes", rtol=1e-12))
        assert_columns_close(run(call, Solver(method, max_steps=few)), expected, share)
        with pytest.raises(ModelError, match="steps"):
            run(call, Solver("cvodes", max_steps=few))


@pytest.mark.parametrize("seed", range(8))
def test_a_network_with_any_pattern_follows_its_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed
    pairs = [(i, (i + 1) % n) for i in range(n)]
    pairs += [tuple(rng.choice(n, 2, replace=False)) for _ in range(seed)]
    rates = 10 ** rng.permutation(np.linspace(-1, 5, len(pairs)))
    start, times = rng.uniform(1, 2, n), np.geomspace(1e-5, 10, 12)
    terms = [""] * n
    parts = np.zeros((len(pairs), n, n))
    for k, (source, sink) in enumerate(pairs):
        terms[source] += f" - k{k} * x{source}"
        terms[sink] += f" + k{k} * x{source}"
        parts[k, [source, sink], source] = -1, 1
    model = Model("\n".join(f"dx{i}/dt = 0{terms[i]}\nx{i}(0) = {start[i]}" for i in range(n)))
    values = {f"k{k}": rate for k, rate in enumerate(rates)}
    found = model.sensitivities(times, values, solver=Solver("implicit", max_steps=FEW_STEPS))

    matrix = np.tensordot(rates, parts, 1)
    for k, rate in enumerate(rates):
        joint = np.block([[matrix, rate * parts[k]], [np.zeros((n, n)), matrix]])
        expected = [expm(joint * t)[:n, n:] @ start for t in times]
        own = found.xs(f"k{k}", axis=1, level="parameter")[[f"x{i}" for i in range(n)]]
        np.testing.assert_allclose(own * rate, expected, atol=1e-7)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("rate", [1, 1e3, 1e9])
def test_the_samples_of_a_stiff_component_are_within_the_tolerance(rate, rtol):
    """The problem of Prothero and Robinson, on which the ends of any steps are right."""
    model = Model("dx/dt = k * (2 + sin(t) - x) + cos(t)\nx(0) = 2")
    times = np.linspace(0, 10, 301)
    found = model.simulate(times, {"k": rate}, solver=Solver("implicit", rtol, max_steps=FEW_STEPS))
    np.testing.assert_allclose(found["x"], 2 + np.sin(times), rtol=3 * rtol)


def test_cvodes_takes_over_where_radau_fails():
    """So late in the run, time is too coarse for the transient, unless it counts from the dose."""
    model = Model("dx/dt = -k * x\ndy/dt = k * x - y\nx(0) = 0\ny(0) = 0")
    dose = Dose("x", 1, time=1e6)
    found = model.simulate([1e6 + 1], {"k": 1e12}, doses=[dose], solver=Solver("implicit"))
    assert found["y"].iloc[0] == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_stiff_fit_is_the_same_alone_and_in_any_batch():
    exact = BINDING.simulate(TIMES, RATES)["bound"].to_numpy()
    sets = exact * np.random.default_rng(0).lognormal(0, 0.02, (11, len(TIMES)))
    start = {
        name: pyident.Parameter(k, fixed=name not in ("kon", "kel")) for name, k in RATES.items()
    }
    problem = Problem(BINDING, {"t": TIMES, "bound": sets[0]}, start)

    def estimates(rows, workers):
        observations = {"bound": sets[rows]}
        return pyident.fit_many(
            problem, observations=observations, workers=workers
        ).estimates.to_numpy()

    together = estimates(slice(None), 1)
    np.testing.assert_array_equal(estimates(slice(None), 3), together)
    np.testing.assert_array_equal(estimates(slice(7, 8), 1), together[7:8])
