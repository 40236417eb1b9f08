"""From a new process to the first W1 fit, compilation included."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from timing import Row, duration, require, speedup, take_turns

SCRIPTS = {
    "pyident": """
import pyident
table = {{"t": t, "S": data[:, 0], "X": data[:, 1], "sd_S": sd[:, 0], "sd_X": sd[:, 1]}}
noise = {{name: pyident.Noise(sd="sd_" + name) for name in "SX"}}
problem = pyident.Problem({w.MONOD!r}, table, dict(zip({w.NAMES}, start)), noise=noise)
print(*pyident.fit(problem).estimates)
""",
    "SciPy": """
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
def slopes(t, x, mu, ks, y, kd):
    growth = mu * x[0] / (ks + x[0]) * x[1]
    return -growth / y, growth - kd * x[1]
def residuals(theta):
    x = solve_ivp(slopes, (0, t[-1]), [10, 0.1], "LSODA", t, args=theta, rtol=1e-8, atol=1e-10).y
    return ((x.T - data) / sd).ravel()
print(*least_squares(residuals, start, x_scale=start, diff_step=1e-5, bounds=(0, np.inf)).x)
""",
    "AMICI": """
import pathlib, tempfile, peers
with tempfile.TemporaryDirectory() as folder:
    solve = peers.amici_solver("monod", pathlib.Path(folder))
    print(*peers.fit_with_sensitivities(solve, data, sd))
""",
}


def run() -> Iterator[Row]:
    import peers
    import workloads as w

    data, sd = w.monod_sets(1)[0], w.monod_sd()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "w1.npz")
        np.savez(file, w.TIMES, data, sd, w.START)
        opening = f"import numpy as np\nt, data, sd, start = np.load({str(file)!r}).values()"
        printed: dict[str, str] = {}

        def launch(name: str) -> None:
            command = [sys.executable, "-c", opening + SCRIPTS[name].format(w=w)]
            here = Path(__file__).parent
            printed[name] = subprocess.check_output(command, cwd=here, text=True)

        times = take_turns({name: partial(launch, name) for name in ("pyident", "SciPy")})
        if peers.installed("amici", "antimony"):
            times |= take_turns({"AMICI": partial(launch, "AMICI")}, rounds=1)
    for name, text in printed.items():
        theta = np.array(text.splitlines()[-1].split(), dtype=float)
        require(w.is_monod_minimum(theta, data, sd), f"{name} missed the minimum of W1")

    work = "New process to first W1 fit"
    if "AMICI" in times:
        yield speedup(work, "AMICI", times["pyident"], times["AMICI"], 10)
    detail = f"{duration(times['pyident'])} / {duration(times['SciPy'])}"
    yield Row(
        f"{work}, time",
        "a SciPy script",
        times["pyident"] / times["SciPy"],
        2,
        at_most=True,
        detail=detail,
    )
