"""An SBML file as a model."""

import os
from pathlib import Path

from pyident.errors import ModelError
from pyident.model.model import Model
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import read_network
from pyident.petab_sbml.writer import Writer


def read_sbml(path: str | os.PathLike[str]) -> tuple[Model, dict[str, float]]:
    """The model in an SBML file, and the file's value for each of the model's unknowns.

    The values go into `model.simulate(times, values)`, and into a `Problem` as its parameters or
    its constants. The initial value of a species `A` is called `A_0`.
    """
    network = read_network(Path(path))
    writer = Writer(network, Names(network.quantities))
    writer.write_dynamics()
    writer.write_the_rest()
    if not writer.text:
        raise ModelError(
            f"{network.source} has nothing with a value. Check that it is the right file."
        )
    model = Model(writer.text)
    # A value whose every use cancels, as in 0 / size, is no unknown, but is reported all the same.
    if cancelled := [name for name in writer.values if name not in model.unknowns]:
        writer.write_as_numbers(cancelled)
        model = Model(writer.text)
    return model, {name: writer.values[name] for name in model.unknowns}
