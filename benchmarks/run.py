"""Runs the benchmarks and prints a table: python benchmarks/run.py [SUITE ...]

Peers that are not installed are left out; `pip install ".[bench]"` brings them all.
"""

import importlib
import os
import platform
import sys
from importlib import metadata
from pathlib import Path

from timing import Row

SUITES = (
    "fits",
    "stiff",
    "large_fits",
    "first_fit",
    "noise_kinds",
    "scaling",
    "simplex_counts",
    "identifiability",
    "cluster",
    "petab_models",
    "optimum",
)
PACKAGES = ("pyident-fit", "numpy", "scipy", "heyoka", "amici", "casadi", "python-copasi", "lmfit")


def describe_machine() -> str:
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    found = {
        distribution.name.lower(): distribution.version for distribution in metadata.distributions()
    }
    versions = ", ".join(f"{name} {found[name]}" for name in PACKAGES if name in found)
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}; {versions}"


def as_line(row: Row) -> str:
    target = ""
    if row.target is not None:
        target = (
            f"{'≤' if row.at_most else '≥'} {row.target:g}{row.unit}{'' if row.met else ', missed'}"
        )
    value = f"{row.value:.3g}" if row.value < 1000 else f"{row.value:.0f}"
    return f"| {row.work} | {row.against} | {value}{row.unit} | {target} | {row.detail} |"


def main() -> None:
    chosen = sys.argv[1:] or SUITES
    if not set(chosen) <= set(SUITES):
        raise SystemExit(f"{__doc__}\nThe suites are: {', '.join(SUITES)}.")
    # Before NumPy is imported, so that every tool gets one thread unless a row says otherwise.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # AMICI builds with the cmake and swig of this environment, even if it is not activated.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    print(describe_machine())
    print("\n| work | against | result | target | detail |\n| --- | --- | --- | --- | --- |")
    for suite in chosen:
        for row in importlib.import_module(suite).run():
            print(as_line(row), flush=True)


if __name__ == "__main__":
    main()
