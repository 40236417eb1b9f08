"""Cures for what people bring from other languages and from paper.

They are looked up only in text that the parser has refused. The first pattern found wins.
"""

import re

_WHERE = "Write where(condition, a, b)."
_ANYWHERE = (
    (r"%|//", "A comment starts with #. There is no remainder or integer division."),
    (r";", "Write one equation a line, without ';'."),
    (r"\\", "To go on to the next line, end this one with an operator."),
)
_LEFT_SIDES = (
    (r"^[-+*/^(][^=]*$", "To go on from the line before, end that line with an operator."),
    (r"^(?:d\^?[2²]|\w+''|\w+\")", "Write a second derivative as two states: x and its rate."),
    (r"^(\w+)['′]", r"Write 'd\1/dt = ...'."),
    (r"^(?:d/dt|der|diff)\s*[( ]\s*(\w+)", r"Write 'd\1/dt = ...'."),
    (r"^[d∂]\s*[(\[]?(\w+)[^=/]*/\s*[d∂]\s*\w+\s*=", r"Write 'd\1/dt = ...': the variable is t."),
    (r"^(\w+)\s*(?:\[\s*0\s*\]|\((?:t\s*=\s*|t)?0\.?0*\))", r"Write '\1(0) = ...'."),
    (r"^(\w+)\s*\([-\d.]+\)", r"Write '\1(0) = ...'. To start at another time, set t0."),
    (r"^(\w+)\s*\([\w\s,]*\)\s*=", r"Write '\1 = ...', without arguments."),
    (r"^(\w+)\s*(?:~|<-|:=|:|==)", r"Write '\1 = ...'."),
    (r"->|→", "Write a reaction as rates: 'dA/dt = -k * A' and 'dB/dt = k * A'."),
    (r"^[\w\[\]. ]*[\[. ][\w\]]+\s*=", "A name has only letters, digits and _."),
)
_EXPRESSIONS = (
    (r"\b(?:np|numpy|math|sp|scipy|sympy|jnp)\.(\w+)", r"Write \1 without the prefix."),
    (r"\b(?:if|ifelse|if_else|piecewise|heaviside|step|sign)\s*\(|\?", _WHERE),
    (r"\.([*/^])", r"Write \1 without the point: every operator works row by row."),
    (r"[\[\]{}]", "Only round brackets group, and names have no index: write x1 for x[1]."),
    (r"&&|\|\|", "Join conditions with 'and' and 'or'."),
    (r"=>|=<|<>|~=|\bwhere\s*\([^,]*(?<![<>=!])=(?!=)", "Compare with <, <=, >, >=, == or !=."),
    (r"(?<![<>=!])=(?!=)", "Write one equation a line, with a single '='."),
    (r"√", "Write sqrt(x)."),
    (r"\|", "Write abs(x)."),
    (r"(?<![\w.])(?:[^\W\d]\w*\.\w|\d*\.\d+\.\d)", "A point belongs only in a number, once."),
    (r"(?<![\w.])[\d.]+(?:[dD][-+]?\d|[_' ]\d{3})", "Write numbers like 1500 or 1.5e-3."),
    (r"\b(?:log|ln)\s*\(.*,", "log is the natural logarithm. Write log(x) / log(base)."),
    (r"\b(exp|log|ln|log10|sqrt|sin|cos|tan)\s+\w", r"Write \1(...), with brackets."),
    (r"\b(\w+)\(\s*t\s*\)", r"For the value of \1 at time t, write just \1."),
    (r"\b(\w+)\(\s*0\s*\)", r"To use \1(0), name it: '\1(0) = \1_0', and write \1_0 here."),
)
# Characters searched on each side of the fault: about two lines, however long the text.
_WINDOW = 200


def left_side_cure(statement: str) -> str:
    for pattern, cure in _LEFT_SIDES + _ANYWHERE:
        if match := re.search(pattern, statement[:_WINDOW]):
            return match.expand(cure)
    return "Write 'name = ...', 'dname/dt = ...' or 'name(0) = ...'."


def expression_cure(text: str, fault: int) -> str:
    """The cure for a mistake that takes in the character at `fault`."""
    for pattern, cure in _ANYWHERE + _EXPRESSIONS:
        for match in re.compile(pattern).finditer(text, max(fault - _WINDOW, 0), fault + _WINDOW):
            if match.start() <= fault < match.end():
                return match.expand(cure)
    return ""
