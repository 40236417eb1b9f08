"""Writes the simulated data of the benzene-toluene example.

The paper gives the number of samples of each output, but not their times, so these are our own.
"""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import pyident

FILE = Path(__file__).with_name("benzene_toluene.toml")
TIMES = {
    "S_t": np.linspace(0, 12, 25),
    "S_b": np.linspace(0, 13.5, 28),
    "X": np.r_[np.linspace(0, 13.5, 28), np.linspace(16, 40, 9)],
}


def main() -> None:
    file = tomllib.loads(FILE.read_text(encoding="utf-8"))
    model, random = pyident.Model(file["model"]), np.random.default_rng(0)
    truth = {name: parameter["start"] for name, parameter in file["parameters"].items()}
    columns = [
        model.simulate(times, truth)[name] + random.normal(0, file["noise"][name]["sd"], len(times))
        for name, times in TIMES.items()
    ]
    pd.concat(columns, axis=1).sort_index().to_csv(FILE.with_suffix(".csv"), float_format="%.4g")


if __name__ == "__main__":
    main()
