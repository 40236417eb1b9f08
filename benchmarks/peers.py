"""The standard problems in other tools, each with the fastest settings that we know of."""

import os
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import workloads as w
from scipy import optimize
from workloads import Floats

# From parameters to states [time, state] and sensitivities [time, state, parameter].
Solver = Callable[[Floats], tuple[Floats, Floats]]

ANTIMONY = {
    "monod": "S' = -mu*S/(Ks+S)*X/Y; X' = mu*S/(Ks+S)*X - Kd*X\n"
    "S = 10; X = 0.1; mu = 0.5; Ks = 20; Y = 0.5; Kd = 0.03",
    "robertson": "a' = k3*b*c - k1*a; b' = k1*a - k2*b^2 - k3*b*c; c' = k2*b^2\n"
    "a = 1; b = 0; c = 0; k1 = 0.04; k2 = 3e7; k3 = 1e4",
}
COPASI_WEIGHTS = """
s' = -s/(20+s)*x; x' = 0.5*s/(20+s)*x - 0.03*x; s = 10; x = 0.1
S_weighted := S/(0.05*s + 0.01); X_weighted := X/(0.05*x + 0.01)
"""
# Loose enough to waste no iteration, and a first step short enough to keep Ks above zero.
LEASTSQ = {"ftol": 1e-4, "factor": 0.3}


def installed(*modules: str) -> bool:
    if missing := [module for module in modules if find_spec(module) is None]:
        print(f"Not installed, so left out: {', '.join(missing)}")
    return not missing


def fit_with_sensitivities(solve: Solver, data: Floats, sd: Floats) -> Floats:
    """MINPACK, with one integration for each point."""
    seen: dict[bytes, tuple[Floats, Floats]] = {}

    def at(theta: Floats) -> tuple[Floats, Floats]:
        if (key := theta.tobytes()) not in seen:
            states, slopes = solve(theta)
            seen[key] = ((states - data) / sd).ravel(), (slopes / sd[..., None]).reshape(-1, 4)
        return seen[key]

    return optimize.leastsq(lambda x: at(x)[0], w.START, Dfun=lambda x: at(x)[1], **LEASTSQ)[0]


def fit_with_differences(states: Callable[[Floats], Floats], data: Floats, sd: Floats) -> Floats:
    seen: dict[bytes, Floats] = {}

    def residuals(theta: Floats) -> Floats:
        if (key := theta.tobytes()) not in seen:
            seen[key] = ((states(theta) - data) / sd).ravel()
        return seen[key]

    return optimize.leastsq(residuals, w.START, epsfcn=1e-10, **LEASTSQ)[0]


def fit_with_simplex(states: Callable[[Floats], Floats], data: Floats, sd: Floats) -> Floats:
    def cost(theta: Floats) -> float:
        return float(np.sum(((states(theta) - data) / sd) ** 2))

    # The loosest setting at which it reaches every minimum.
    options = {"xatol": 1e-2, "fatol": 1e-6, "maxfev": 5000}
    return optimize.minimize(cost, w.START, method="Nelder-Mead", options=options).x


def heyoka_monod() -> tuple[Callable[[Floats], Floats], Solver]:
    import heyoka

    variables = heyoka.make_vars("S", "X")
    slopes = w.monod_slopes(variables, [heyoka.par[j] for j in range(4)])
    plain = list(zip(variables, slopes, strict=True))

    def integrator(system: object) -> Callable[[Floats], Floats]:
        taylor = heyoka.taylor_adaptive(system, w.INITIAL, pars=w.TRUTH, tol=w.RTOL, fast_math=True)
        initial = taylor.state.copy()

        def run(theta: Floats) -> Floats:
            taylor.time = 0.0
            taylor.state[:], taylor.pars[:] = initial, theta
            return taylor.propagate_grid(w.TIMES, max_steps=10_000)[-1]

        return run

    variational = integrator(heyoka.var_ode_sys(plain, heyoka.var_args.params))

    def solve(theta: Floats) -> tuple[Floats, Floats]:
        found = variational(theta)
        return found[:, :2], found[:, 2:].reshape(-1, 2, 4)

    return integrator(plain), solve


def amici_solver(name: str, folder: Path | None = None) -> Solver:
    """For "monod" or "robertson". A model already compiled in `folder` is used as it is."""
    import amici
    from amici.importers.antimony import antimony2amici
    from amici.sim import sundials

    folder = (folder or Path(tempfile.gettempdir(), "pyident-benchmark-amici")) / name
    if not any(folder.glob(f"{name}/*.so")):
        antimony2amici(ANTIMONY[name], model_name=name, output_dir=folder)
    model = amici.import_model_module(name, folder).get_model()
    stiff = name == "robertson"
    names, own = list(w.ROBERTSON_RATES) if stiff else w.NAMES, model.get_free_parameter_ids()
    model.set_timepoints(w.ROBERTSON_TIMES if stiff else w.TIMES)
    model.set_parameter_list([own.index(parameter) for parameter in names])
    order, count = [names.index(parameter) for parameter in own], len(model.get_state_ids())

    solver = model.create_solver()
    solver.set_relative_tolerance(w.RTOL)
    solver.set_absolute_tolerance(w.ROBERTSON_ATOL if stiff else w.ATOL)
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
    solver.set_linear_solver(sundials.LinearSolver.dense)
    solver.set_return_data_reporting_mode(sundials.RDataReporting.residuals)
    if not stiff:
        solver.set_linear_multistep_method(sundials.LinearMultistepMethod.adams)
        solver.set_non_linear_solver_iteration(sundials.NonlinearSolverIteration.fixedpoint)
        solver.set_stability_limit_flag(False)

    def solve(theta: Floats) -> tuple[Floats, Floats]:
        model.set_free_parameters(theta[order].tolist())
        found = sundials.run_simulation(model, solver)
        return found.y[:, :count], found.sy[:, :, :count].transpose(0, 2, 1)

    return solve


def casadi_robertson(augmented: bool) -> Callable[[Floats], Floats]:
    """Sensitivities from CVODES's own method, or from a system written out with them."""
    import casadi

    x, k, rates = casadi.SX.sym("x", 3), casadi.SX.sym("k", 3), casadi.MX.sym("rates", 3)
    f = casadi.vertcat(*w.robertson_slopes(casadi.vertsplit(x), casadi.vertsplit(k)))
    if augmented:
        s = casadi.SX.sym("s", 3, 3)
        f = casadi.vertcat(f, casadi.vec(casadi.jacobian(f, x) @ s + casadi.jacobian(f, k)))
        x = casadi.vertcat(x, casadi.vec(s))
    system = {"x": x, "p": k, "ode": casadi.cse(f)}
    options = {"reltol": w.RTOL, "abstol": w.ROBERTSON_ATOL}
    integrator = casadi.integrator("robertson", "cvodes", system, 0, w.ROBERTSON_TIMES, options)
    path = integrator(x0=np.eye(x.numel())[0], p=rates)["xf"]
    if augmented:
        function = casadi.Function("solve", [rates], [path[3:, :]])
        return lambda theta: function(theta).full().T.reshape(-1, 3, 3).transpose(0, 2, 1)
    slopes = casadi.jtimes(casadi.vec(path), rates, casadi.DM.eye(3))
    function = casadi.Function("solve", [rates], [slopes])
    return lambda theta: function(theta).full().reshape(-1, 3, 3)


def copasi_monod(folder: str, weighted: bool) -> Callable[[Floats], Floats]:
    """COPASI weights whole columns, not single points. So for a weighted fit its model also holds
    the true trajectory, from which the sds follow, and it observes each state over its sd.
    """
    import antimony
    import basico
    import COPASI
    import pandas as pd

    antimony.loadAntimonyString(ANTIMONY["monod"] + (COPASI_WEIGHTS if weighted else ""))
    sd = w.monod_sd() if weighted else 1.0
    model = basico.load_model_from_string(antimony.getSBMLString(antimony.getMainModuleName()))
    tolerances = {"Relative Tolerance": w.RTOL, "Absolute Tolerance": w.ATOL}
    basico.set_task_settings(basico.T.TIME_COURSE, {"method": tolerances})
    header = ["Time", *(f"Values[{state}{'_weighted' * weighted}]" for state in "SX")]
    template = pd.DataFrame(np.column_stack([w.TIMES, w.monod_sets(1)[0]]), columns=header)
    path = os.path.join(folder, basico.add_experiment("data", template, data_dir=folder))
    basico.set_fit_parameters(
        [
            {"name": f"Values[{name}].InitialValue", "lower": x / 4, "upper": x * 4, "start": x}
            for name, x in zip(w.NAMES, w.START, strict=True)
        ]
    )
    task = model.getTask(basico.T.PARAMETER_ESTIMATION)
    basico.set_task_settings(task, {"method": {"name": "NL2SOL"}})
    problem = task.getProblem()
    problem.setCalculateStatistics(False)
    experiment = problem.getExperimentSet().getExperiment(0)
    experiment.setNormalizeWeightsPerExperiment(False)
    experiment.calculateWeights()
    for column in (1, 2):
        experiment.getObjectMap().setScale(column, 1.0)

    def fit(data: Floats) -> Floats:
        rows = np.column_stack([w.TIMES, data / sd])
        np.savetxt(path, rows, delimiter="\t", header="\t".join(header), comments="")
        for j, value in enumerate(w.START):
            problem.getOptItem(j).setStartValue(value)
        task.initializeRaw(COPASI.CCopasiTask.OUTPUT_UI)
        task.processRaw(True)
        task.restore(True)
        return np.array([problem.getSolutionVariables().get(j) for j in range(4)])

    return fit


def scipy_rate_fit(rates: Floats) -> Floats:
    def residuals(theta: Floats) -> Floats:
        vm, k = theta.tolist()
        return vm * w.CONC / (k + w.CONC) - rates

    def jacobian(theta: Floats) -> Floats:
        vm, k = theta.tolist()
        share = w.CONC / (k + w.CONC)
        return np.array((share, -vm * share / (k + w.CONC)))

    start = list(w.RATE_START.values())
    return optimize.leastsq(residuals, start, Dfun=jacobian, col_deriv=True, ftol=1e-6)[0]
