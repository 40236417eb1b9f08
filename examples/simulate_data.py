"""Writes the simulated data of the examples. The papers' own measurements are not available."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import pyident

FOLDER = Path(__file__).parent


def simulate(
    name: str, times: ArrayLike, truth: dict[str, float], **options: object
) -> pd.DataFrame:
    file = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    values = truth | file.get("constants", {})
    return pyident.Model(file["model"]).simulate(times, values, doses=file.get("doses"), **options)


def write(name: str, table: pd.DataFrame) -> None:
    table.to_csv(FOLDER / f"{name}.csv", float_format="%.4g")


def main() -> None:
    random = np.random.default_rng(0)

    def noisy(table: pd.DataFrame, sd: ArrayLike = 0, relative: float = 0) -> pd.DataFrame:
        return table + (table.abs() * relative + sd) * random.standard_normal(table.shape)

    growth = simulate(
        "monod", np.arange(0, 151, 3), {"mu_max": 0.5, "Ks": 20, "Y": 0.5, "Kd": 0.03}
    )
    write("monod", noisy(growth[["S", "X"]], 0.01, 0.05))

    culture = simulate("chemostat", np.arange(0, 24.1, 0.25), {"mu_max": 0.4, "Ks": 12, "Y": 0.6})
    measured = noisy(culture[["OUR", "S"]], [0.2, 0.5])
    write("chemostat", measured.assign(S=measured["S"].iloc[::4]))

    water = simulate("reaeration", np.arange(31), {"KLa": 0.12, "Csat": 8.6, "C0": 1.2})
    write("reaeration", noisy(water, 0.08))

    plant = simulate("richards", np.arange(25), {"r": 0.35, "K": 12, "n": -0.3, "G0": 0.1})
    write("richards", noisy(plant, relative=0.03))

    initial = {"D0": 5, "P0": 1.5, "alpha_D0": 20}
    bottles = simulate("silicon", [24] * 3, {"R": 0.02, "U": 0.05} | initial).assign(**initial)
    write("silicon", noisy(bottles, relative=0.05).assign(bottle=[1, 2, 3]))

    hours = pd.Index(np.arange(73), name="t")
    daylight = np.maximum(np.sin((hours % 24 - 6) * np.pi / 12), 0)
    light = np.round(700 * daylight * random.uniform(0.6, 1, len(hours)))
    inflow = np.round(8 + 1.2 * np.sin((hours - 9) * np.pi / 12), 2)
    write("river_inputs", pd.DataFrame({"light": light, "inflow": inflow}, hours))
    inputs = dict.fromkeys(["light", "inflow"], FOLDER / "river_inputs.csv")
    truth = {"P": 0.004, "R": 0.9, "K": 0.35, "E": 0.25}
    reach = simulate("river", np.arange(0, 72.1, 0.5), truth, inputs=inputs)
    write("river", noisy(reach[["oxygen"]], 0.05))


if __name__ == "__main__":
    main()
