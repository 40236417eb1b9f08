"""The second case study of Brun, Reichert and Künsch (2001), on simulated data."""

import math
from pathlib import Path

import numpy as np

import pyident

layout_1 = pyident.read_problem(Path(__file__).with_suffix(".toml"))
substrates = {name: layout_1.noise[name] for name in ("S_t", "S_b")}
layout_2 = layout_1.replace(data=layout_1.data.drop(columns="X"), noise=substrates)


def show(title: str, result: object) -> None:
    print(f"--- {title} ---\n\n{result}\n")


def main() -> None:
    show("Layout 1: substrates and biomass", pyident.identifiability(layout_1))
    without_biomass = pyident.identifiability(layout_2)
    show("Layout 2: substrates only", without_biomass)
    show("What layout 2 cannot see at all", without_biomass.unidentifiable(threshold=math.inf))

    fitted = pyident.identifiability(pyident.fit(layout_1))
    show("The bias from fixing z_b", fitted.bias())
    show("The fit at other values of z_b", fitted.sweep("z_b", [0, 0.05, 0.1, 0.15, 0.2]))
    show("A subset to estimate from layout 1", pyident.select(layout_1))

    hours = np.arange(0, 40.1, 0.5)
    biomass = {"X": layout_1.noise["X"]}
    show("Adding to layout 2", pyident.design(layout_2, {"X": hours}, 6, noise=biomass))


if __name__ == "__main__":
    main()
