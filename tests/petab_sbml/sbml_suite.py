"""The time courses of the SBML semantic test suite.

    python tests/petab_sbml/sbml_suite.py SUITE.zip [CASE ...]

It fails if a case is wrong, or if under 74% pass. The archive has a folder for each case, with
model.xml, settings.txt and results.csv.
"""

import io
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import pyident
from pyident.petab_sbml.document import read_document
from pyident.petab_sbml.names import Names

LEAST_SHARE = 0.74


def cases_in(archive):
    return sorted({name.partition("/")[0] for name in archive.namelist()})


def outcome(archive, case):
    """ "passed", "refused" or "wrong", and why."""
    lines = archive.read(f"{case}/settings.txt").decode().splitlines()
    settings = {key: text.strip() for key, _, text in (line.partition(":") for line in lines)}
    expected = pd.read_csv(io.BytesIO(archive.read(f"{case}/results.csv")), skipinitialspace=True)
    times = np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    # As the suite's own tools write them: 0.3, not 0.30000000000000004.
    times = np.array([float(f"{time:.15g}") for time in float(settings["start"]) + times])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        path = Path(folder, "model.xml")
        path.write_bytes(archive.read(f"{case}/model.xml"))
        try:
            model, values = pyident.read_sbml(path)
            found = values | dict(model.simulate(times, values).items())
        except (pyident.PyidentError, UserWarning) as error:
            return "refused", str(error)
        document = read_document(path)

    def listed(key):
        return [name.strip() for name in settings[key].split(",") if name.strip()]

    names = Names(listed("variables"))
    for column, id_ in enumerate(listed("variables"), start=1):
        if names[id_] not in found:
            return "wrong", f"{id_} is missing"
        own = np.asarray(found[names[id_]]) + 0 * times
        if species := document.getModel().getSpecies(id_):
            size = np.asarray(found.get(species.getCompartment(), 1.0))
            if species.getHasOnlySubstanceUnits() and id_ in listed("concentration"):
                own = own / size
            elif not species.getHasOnlySubstanceUnits() and id_ in listed("amount"):
                own = own * size
        right = expected.iloc[:, column].to_numpy(float)
        tolerances = float(settings["relative"]), float(settings["absolute"])
        if not (close := np.isclose(own, right, *tolerances, equal_nan=True)).all():
            k = close.argmin()
            return "wrong", f"{id_} is {own[k]:g} at {times[k]:g}, not {right[k]:g}"
    return "passed", ""


def main(path, *chosen):
    counts = Counter()
    with zipfile.ZipFile(path) as archive:
        for case in chosen or cases_in(archive):
            kind, why = outcome(archive, case)
            counts[kind] += 1
            if why:
                print(f"{case} {kind}: {why}")
    share = counts["passed"] / counts.total()
    print(f"{dict(counts)}: {share:.1%} pass")
    return counts["wrong"] > 0 or share < LEAST_SHARE


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
