"""How fast the ids of a network change, which is what SBML's `rateOf` asks for."""

from collections.abc import Mapping
from dataclasses import replace

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.derivatives import partials
from pyident.language.events import map_events
from pyident.language.graph import ONE, ZERO, Node
from pyident.petab_sbml.network import Network, Quantity
from pyident.petab_sbml.operators import RATE_OF, TIME, operation


def with_rates(network: Network) -> Network:
    """The network with each `rateOf` written out."""
    known: dict[str, Node] = {}
    waiting: list[str] = []

    def written_out(nodes: list[Node]) -> list[Node]:
        asked = [name for name in g.names_in(nodes) if name.startswith(RATE_OF)]
        for name in asked:
            id_ = name.removeprefix(RATE_OF)
            if name in waiting:
                raise ModelError(
                    f"{network.source}: rateOf('{id_}') depends on itself. Solve for it."
                )
            if name not in known:
                waiting.append(name)
                known[name] = written_out([_rate_of(network.quantities, id_)])[0]
                waiting.pop()
        return g.substitute(nodes, known) if asked else nodes

    def changed(quantity: Quantity) -> Quantity:
        parts = quantity.assignment, quantity.rule, quantity.rate
        assignment, rule, rate = (part and written_out([part])[0] for part in parts)
        flows = written_out(quantity.flows)
        return replace(quantity, assignment=assignment, rule=rule, rate=rate, flows=flows)

    events = map_events(list(network.events.values()), written_out)
    return Network(
        network.source,
        {id_: changed(quantity) for id_, quantity in network.quantities.items()},
        dict(zip(network.events, events, strict=True)),
    )


def rate_of_amount(quantities: Mapping[str, Quantity], id_: str) -> Node:
    """From its reactions, or from the rate rule of its concentration."""
    quantity = quantities[id_]
    if quantity.rate is not None:
        size, growth = g.symbol(quantity.compartment), quantities[quantity.compartment].rate
        return g.add(g.mul(quantity.rate, size), g.mul(g.symbol(id_), growth or ZERO))
    flow = operation("plus", *quantity.flows)
    return g.mul(g.symbol(quantity.conversion), flow) if quantity.conversion else flow


def _rate_of(quantities: Mapping[str, Quantity], id_: str) -> Node:
    """It may ask for other rates in turn. An unknown id is left for the writer to refuse."""
    if (quantity := quantities.get(id_)) is None:
        return g.symbol(id_)
    if quantity.rate is not None:
        return quantity.rate
    if quantity.rule is not None:
        moving = [name for name in g.names_in([quantity.rule]) if name in (TIME, *quantities)]
        slopes = partials([quantity.rule], moving, strong_from=g.TRANSCENDENTAL + 1)[0]
        rates = {name: ONE if name == TIME else g.symbol(RATE_OF + name) for name in slopes}
        return g.total([g.mul(slope, rates[name]) for name, slope in slopes.items()])
    flow = rate_of_amount(quantities, id_)
    if quantity.is_amount:
        return flow
    if quantities[quantity.compartment].varies:
        flow = g.sub(flow, g.mul(g.symbol(id_), g.symbol(RATE_OF + quantity.compartment)))
    return g.div(flow, g.symbol(quantity.compartment))
