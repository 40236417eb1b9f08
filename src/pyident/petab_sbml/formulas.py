"""The formulas in PEtab's tables as trees. Python's parser reads them; nothing is evaluated."""

import ast
import re
from itertools import pairwise

from pyident.errors import ModelError
from pyident.petab_sbml.expressions import Tree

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


def read_formula(text: str, place: str) -> Tree:
    try:
        return _tree(ast.parse(_TOKEN.sub(_in_python, text).strip(), mode="eval").body)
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


def _tree(node: ast.expr) -> Tree:
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.Name(id=name):
            return name[1:]
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms: list[Tree] = []
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                terms.append((_OPERATORS[type(node.op)], _tree(node.right)))
                node = node.left
            return ("plus", _tree(node), *reversed(terms))
        case ast.BinOp(left=left, op=operator, right=right):
            return (_OPERATORS[type(operator)], _tree(left), _tree(right))
        case ast.UnaryOp(op=sign, operand=operand):
            return (_OPERATORS[type(sign)], _tree(operand))
        case ast.BoolOp(op=connective, values=values):
            return (_OPERATORS[type(connective)], *map(_tree, values))
        case ast.Compare(left=left, ops=relations, comparators=others):
            pairs = zip(relations, pairwise(map(_tree, [left, *others])), strict=True)
            return ("and", *((_OPERATORS[type(relation)], *pair) for relation, pair in pairs))
        case ast.Call(func=ast.Name(id="_log"), args=[x]):
            return ("ln", _tree(x))
        case ast.Call(func=ast.Name(id="_log"), args=[x, base]):
            return ("log", _tree(base), _tree(x))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return (_SYNONYMS.get(name[1:], name[1:]), *map(_tree, args))
    raise SyntaxError
