"""The options that commands share. None means "not given", so that the library's default holds."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Annotated, Any

from typer import Option

from pyident.errors import PyidentError

Method = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="auto, lm, simplex, plain_simplex or bfgs. Repeat it for a chain."),
]
Starts = Annotated[
    str | None,
    Option(metavar="N", help="Fit from this many starts, or auto for a global search."),
]
SearchTime = Annotated[
    float | None, Option("--time-limit", metavar="SECONDS", help="For a global search.")
]
MaxEvaluations = Annotated[int | None, Option(metavar="N", help="The limit for each search.")]
Level = Annotated[float | None, Option(metavar="P", help="The confidence level, such as 0.99.")]
Seed = Annotated[int | None, Option(metavar="N", help="The seed of the random numbers.")]
Workers = Annotated[int | None, Option(metavar="N", help="The number of threads in each process.")]
Parameters = Annotated[
    list[str] | None, Option(metavar="NAME", help="Only this parameter. Repeat it for more.")
]
Threshold = Annotated[
    float | None, Option(metavar="GAMMA", help="Above this, a subset is unidentifiable.")
]
Fitted = Annotated[bool, Option("--fitted", help="Fit first, and use the estimates.")]
At = Annotated[
    list[str] | None,
    Option(
        "--at",
        "--times",
        metavar="WHERE",
        help="Times, as 0,1,5 or FIRST:LAST:STEP; or COLUMN=VALUES, repeated; or a table's path.",
    ),
]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if not _is_absent(value)}


def _is_absent(value: object) -> bool:
    return value is None or (isinstance(value, list) and not value)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """For Typer, spell out each parameter that is a dataclass as that class's fields."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def flattened(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    vars(flattened)["__signature__"] = signature
    flattened.__annotations__ = {each.name: each.annotation for each in flat}
    return flattened


def starts_of(text: str | None) -> Any:
    if text is None or text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise PyidentError(f"--starts must be a whole number or auto, not '{text}'.") from None
