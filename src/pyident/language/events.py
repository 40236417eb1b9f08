"""An event: when a condition becomes true, states take new values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyident.language import graph as g
from pyident.language.graph import ZERO, Node

NO_PRIORITY = g.const(float("nan"))


@dataclass(frozen=True)
class Event:
    """Its fields mean what those of `Event` in model/system.hpp do."""

    condition: Node
    targets: tuple[str, ...]
    values: tuple[Node, ...]
    delay: Node = ZERO
    priority: Node = NO_PRIORITY
    at_start: bool = True
    persistent: bool = True
    values_at_trigger: bool = True
    adds: bool = False

    @property
    def nodes(self) -> list[Node]:
        return [self.condition, self.delay, self.priority, *self.values]


def map_events(
    events: Sequence[Event], change: Callable[[list[Node]], list[Node]]
) -> tuple[Event, ...]:
    """The events with all their expressions changed, in one pass over the graph."""
    new = iter(change([node for event in events for node in event.nodes]))
    return tuple(
        replace(
            event,
            condition=next(new),
            delay=next(new),
            priority=next(new),
            values=tuple(next(new) for _ in event.values),
        )
        for event in events
    )
