"""The formulas in PEtab's tables as graphs. Python's parser reads them; nothing is evaluated."""

import ast
import re
from itertools import pairwise

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.petab_sbml.operators import number, operation

_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[A-Za-z_]\w*)|&&|\|\||!=?|\^|\s|#",
    re.ASCII,
)
# `~` binds as tightly as PEtab's `!`, and a `#` must not pass for a comment.
_IN_PYTHON = {"^": "**", "&&": " and ", "||": " or ", "!": "~", "!=": "!=", "#": "?"}
_OPERATORS = {
    ast.Add: "plus",
    ast.UAdd: "plus",
    ast.Sub: "minus",
    ast.USub: "minus",
    ast.Mult: "times",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Invert: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "lt",
    ast.LtE: "leq",
    ast.Gt: "gt",
    ast.GtE: "geq",
    ast.Eq: "eq",
    ast.NotEq: "neq",
}
_SYNONYMS = {"pow": "power", "Abs": "abs", "Min": "min", "Max": "max"}


def read_formula(text: str, place: str) -> Node:
    try:
        return _graph(ast.parse(_TOKEN.sub(_in_python, text).strip(), mode="eval").body)
    except (SyntaxError, KeyError, ValueError):
        raise ModelError(
            f"{place}, '{text[:70]}', cannot be read. Write it with numbers, ids, + - * / ^, "
            "brackets and functions."
        ) from None
    except (RecursionError, MemoryError):
        raise ModelError(f"{place} is too long. Move parts of it into SBML rules.") from None


def _in_python(token: re.Match[str]) -> str:
    if token["number"]:
        return f" {token[0]}{'.' * token[0].isdigit()} "
    # The prefix keeps an id such as `lambda` or `in` from being a keyword.
    return f" _{token[0]}" if token["name"] else _IN_PYTHON.get(token[0], " ")


def _graph(node: ast.expr) -> Node:
    match node:
        case ast.Constant(value=float(value)):
            return number(value)
        case ast.Name(id=name):
            return g.symbol(name[1:])
        case ast.BinOp():
            # A long sum is nested to the left, too deep for recursion.
            steps = []
            while isinstance(node, ast.BinOp):
                steps.append(node)
                node = node.left
            result = _graph(node)
            for step in reversed(steps):
                result = operation(_OPERATORS[type(step.op)], result, _graph(step.right))
            return result
        case ast.UnaryOp(op=sign, operand=operand):
            return operation(_OPERATORS[type(sign)], _graph(operand))
        case ast.BoolOp(op=connective, values=values):
            return operation(_OPERATORS[type(connective)], *map(_graph, values))
        case ast.Compare(left=left, ops=relations, comparators=others):
            pairs = zip(relations, pairwise(map(_graph, [left, *others])), strict=True)
            return operation("and", *(operation(_OPERATORS[type(r)], *pair) for r, pair in pairs))
        case ast.Call(func=ast.Name(id="_log"), args=[x]):
            return operation("ln", _graph(x))
        case ast.Call(func=ast.Name(id="_log"), args=[x, base]):
            return operation("log", _graph(base), _graph(x))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return operation(_SYNONYMS.get(name[1:], name[1:]), *map(_graph, args))
    raise SyntaxError
