"""Published PEtab problems, against AMICI: the time to the first gradient, and for a gradient.

    python benchmarks/petab_models.py [--reuse] [--large] [--alone] [PROBLEM ...]

PYIDENT_PETAB_BENCHMARKS names a folder of problems, laid out as in Benchmark-Models-PEtab. A
PROBLEM is the beginning of a folder's name. Both tools use one thread and the same tolerances, at
the nominal values. All times are CPU times.

The first gradient is timed in a new process, imports and compilation included. With --reuse, a
model that AMICI compiled in an earlier run is not compiled again, and so has no such row. AMICI
takes forward sensitivities, which suit small models.

--large takes Chen, Isensee and Smith. It times the first log-likelihood, and sets a gradient
against the better of AMICI's forward and adjoint methods. --alone prints only our own times.
"""

import argparse
import logging
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from timing import Row, duration, require, speedup

RTOL, ATOL, MAX_STEPS = 1e-8, 1e-12, 100_000
MOST_SECONDS = 60  # for one of AMICI's gradients
LOGLIK_TOLERANCE, LOGLIK_SHARE = 5e-3, 1e-6  # the larger counts
# Of the gradient by log θ, as a share of its largest entry, or of 1 if that is smaller.
GRADIENT_TOLERANCE = 1e-2
# At an ill-conditioned optimum, such as Crauste's, the gradient at RTOL is mostly integration
# error. The answers must then meet at one of these, though the times are always taken at RTOL.
TIGHTER_RTOLS = (1e-11, 1e-13)

_BESIDE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared/reference/petab"
LARGE = ("Chen", "Isensee", "Smith")
_COMPILED = Path(tempfile.gettempdir()) / f"pyident-amici-{os.getuid()}"


class Pyident:
    def __init__(self, path: Path, rtol: float = RTOL) -> None:
        from pyident import Solver, read_petab
        from pyident.problem import objective_of

        solver = Solver(rtol=rtol, atol=ATOL, max_steps=MAX_STEPS)
        self.problem = read_petab(path).replace(solver=solver)
        self.objective = objective_of(self.problem)
        self.theta = self.objective.setup.start

    def value(self):
        found = self.objective.evaluate(self.theta, workers=1)
        require(not found.status[0], "pyident's integration failed")

    def gradient(self):
        return self.objective.evaluate(self.theta, sensitivities=True, workers=1)

    def answer(self) -> tuple[float, dict[str, float]]:
        """Without priors, as AMICI's."""
        from pyident import evaluate

        found = self.gradient()
        require(not found.status[0], "pyident's integration failed")
        priors = self.objective.noise.prior_rows(self.theta)
        slopes = found.gradient[0] / -2 - priors[:, 0] @ priors[:, 1:]
        return evaluate(self.problem).loglik, dict(
            zip(self.objective.setup.estimated, slopes, strict=True)
        )


class Amici:
    def __init__(
        self, path: Path, rtol: float = RTOL, *, compile_: bool = False, method: str = "forward"
    ) -> None:
        import petab.v1 as petab
        from amici.importers.petab.v1 import import_petab_problem
        from amici.sim import sundials
        from amici.sim.sundials.petab.v1 import simulate_petab

        logging.disable(logging.INFO)
        warnings.filterwarnings("ignore", "Adjoint sensitivity analysis for models with discont")
        self.sundials = sundials
        config = petab.load_yaml(path)
        for each in config["problems"]:
            each.pop("visualization_files", None)  # Smith's are missing
        problem = petab.Problem.from_yaml(config, base_path=str(path.parent))
        self.model = import_petab_problem(
            problem,
            _COMPILED / path.parent.name,
            model_name=path.parent.name,
            compile_=compile_,
            verbose=logging.ERROR,
        )
        # Newton's method alone fails where a conserved total makes the Jacobian singular.
        self.model.set_steady_state_sensitivity_mode(
            sundials.SteadyStateSensitivityMode.integrateIfNewtonFails
        )
        self.solver = self._solver(method, rtol)
        self.first = simulate_petab(problem, amici_model=self.model, solver=self.solver)
        self.seconds = sum(run.cpu_time_total for run in self.first["rdatas"]) / 1000

    def _solver(self, method: str, rtol: float = RTOL):
        sundials, solver = self.sundials, self.model.create_solver()
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(ATOL)
        solver.set_max_steps(MAX_STEPS)
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        order = "none" if method == "none" else "first"
        solver.set_sensitivity_order(getattr(sundials.SensitivityOrder, order))
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        return solver

    def gradient(self):
        """Only the compiled part: mapping the parameters in Python is not charged to AMICI."""
        conditions = self.first["edatas"]
        return self.sundials.run_simulations(self.model, self.solver, conditions, num_threads=1)

    def attempt(self, method: str, limit: float) -> tuple[float, str]:
        """The seconds for a gradient, infinite if it fails or passes the limit; and a remark."""
        solver, spent, conditions = self._solver(method), 0.0, self.first["edatas"]
        for done, condition in enumerate(conditions):
            solver.set_max_time(max(limit - spent, 1e-3))
            run = self.sundials.run_simulation(self.model, solver, condition)
            spent += run.cpu_time_total / 1000
            if run.status != self.sundials.AMICI_SUCCESS:
                end = "was stopped" if spent >= limit else f"failed with status {run.status}"
                progress = f"{done} of {len(conditions)} conditions"
                return math.inf, f"{method} {end} after {duration(spent)} and {progress}"
        return spent, f"{method} took {duration(spent)}"

    def answer(self) -> tuple[float, dict[str, float]]:
        require(self.first["sllh"] is not None, "AMICI's integration failed")
        return self.first["llh"], self.first["sllh"]


def cpu_time(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def first_answer(tool: str, path: Path, kind: str) -> float:
    """The CPU time of a new process, with its children, from the files to an answer."""
    # AMICI's build calls cmake, ninja and swig, which are installed beside the interpreter.
    tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = {**os.environ, "PATH": tools, "OMP_NUM_THREADS": "1", "CCACHE_DISABLE": "1"}
    environment["AMICI_PARALLEL_COMPILE"] = "1"
    start = os.times()
    done = subprocess.run(
        [sys.executable, __file__, "--first", tool, str(path), kind],
        env=environment,
        capture_output=True,
        text=True,
    )
    require(done.returncode == 0, f"{tool} failed on {path.parent.name}: {done.stderr[-2000:]}")
    end = os.times()
    return end.children_user + end.children_system - start.children_user - start.children_system


def agreement(ours: Pyident, theirs: Amici) -> tuple[bool, str]:
    (loglik, gradient), (their_loglik, their_gradient) = ours.answer(), theirs.answer()
    pairs = [
        (slope * size, their_gradient.get(name, 0.0) * size)
        for (name, slope), size in zip(gradient.items(), ours.theta, strict=True)
    ]
    share = max(abs(a - b) for a, b in pairs) / max(1.0, *(abs(b) for _, b in pairs))
    is_close = math.isclose(loglik, their_loglik, rel_tol=LOGLIK_SHARE, abs_tol=LOGLIK_TOLERANCE)
    gap = abs(loglik - their_loglik)
    found = f"log L, {loglik:.3f}, differs by {gap:.1g} and the gradient by {share:.1g}"
    return is_close and share <= GRADIENT_TOLERANCE, found


def require_agreement(path: Path) -> str:
    for rtol in (RTOL, *TIGHTER_RTOLS):
        agree, found = agreement(Pyident(path, rtol), Amici(path, rtol))
        if agree:
            break
    require(agree, f"{path.parent.name}: at rtol {rtol:g}, {found}")
    return f"at rtol {rtol:g}, {found}"


def problems(selected: Sequence[str], usual: str = "benchmarks") -> list[Path]:
    folder = Path(os.environ.get("PYIDENT_PETAB_BENCHMARKS", _BESIDE_CHECKOUT / usual))
    found = [
        path
        for path in sorted(folder.glob("*/*.yaml"))
        if path.stem in (path.parent.name, "problem")
        and path.parent.name.startswith(tuple(selected) or "")
    ]
    if not found:
        print(f"No such PEtab problems in {folder}. Set PYIDENT_PETAB_BENCHMARKS.", file=sys.stderr)
    return found


def run(selected: Sequence[str] = (), *, reuse: bool = False) -> Iterator[Row]:
    ratios = []
    for path in problems(selected):
        name, rows = path.parent.name, []
        if not (reuse and any((_COMPILED / name).glob("*/*.so"))):
            times = [first_answer(tool, path, "gradient") for tool in ("pyident", "amici")]
            rows.append(speedup(f"{name}: files to first gradient", "AMICI", *times, 10))
        ours, theirs = Pyident(path), Amici(path)
        found = require_agreement(path)
        turns = [(cpu_time(ours.gradient), cpu_time(theirs.gradient)) for _ in range(7)]
        row = speedup(
            f"{name}: gradient", "AMICI", *map(statistics.median, zip(*turns, strict=True)), 1
        )
        ratios.append(row.value)
        yield from rows
        yield replace(row, detail=f"{row.detail}; {found}")
    if ratios:
        work = f"PEtab gradient, geometric mean of {len(ratios)}"
        yield Row(work, "AMICI", statistics.geometric_mean(ratios), 1.5)


def run_large(selected: Sequence[str] = (), *, reuse: bool = False) -> Iterator[Row]:
    for path in problems(selected or LARGE, "more"):
        name = path.parent.name
        if not (reuse and any((_COMPILED / name).glob("*/*.so"))):
            times = [first_answer(tool, path, "likelihood") for tool in ("pyident", "amici")]
            yield speedup(f"{name}: files to log-likelihood", "AMICI", *times, 10)
        ours, peer = Pyident(path), Amici(path, method="none")
        print(f"{name}: AMICI's log L is {peer.first['llh']:.3f}", flush=True)
        own, theirs = [], {}
        # The likelier winner goes first, since its time is the other's limit.
        for method in sorted(("adjoint", "forward"), reverse=len(ours.theta) < 100):
            own.append(cpu_time(ours.gradient))
            theirs[method], remark = peer.attempt(method, min([MOST_SECONDS, *theirs.values()]))
            print(f"{name}: AMICI's {remark}, and ours {duration(own[-1])}", flush=True)
        better = min(theirs, key=theirs.__getitem__)
        if theirs[better] == math.inf:
            continue
        again = Amici(path, method=better)
        agree, found = agreement(ours, again)
        require(agree, f"{name}: {found}")
        times = min(own), min(theirs[better], again.seconds)
        row = speedup(f"{name}: gradient", f"AMICI, {better}", *times, 1)
        yield replace(row, detail=f"{row.detail}; {found}")


def time_alone(path: Path) -> str:
    start = time.process_time()
    ours = Pyident(path)
    read, value, gradient = time.process_time() - start, *map(cpu_time, (ours.value, ours.gradient))
    return f"{path.parent.name}: read {read:.3g} s, value {value:.3g} s, gradient {gradient:.3g} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM")
    parser.add_argument("--reuse", action="store_true", help="keep AMICI's compiled models")
    parser.add_argument("--large", action="store_true", help="take the large models")
    parser.add_argument("--alone", action="store_true", help="time only pyident")
    parser.add_argument("--first", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.first:
        tool, path, kind = options.first
        if tool == "amici":
            Amici(Path(path), compile_=True, method="forward" if kind == "gradient" else "none")
        elif kind == "gradient":
            Pyident(Path(path)).gradient()
        else:
            Pyident(Path(path)).value()
        return
    if options.alone:
        chosen = (options.problems or LARGE, "more") if options.large else (options.problems,)
        for path in problems(*chosen):
            print(time_alone(path), flush=True)
        return
    for row in (run_large if options.large else run)(options.problems, reuse=options.reuse):
        print(f"{row.work}: {row.value:.3g}{row.unit} ({row.detail})", flush=True)


if __name__ == "__main__":
    main()
