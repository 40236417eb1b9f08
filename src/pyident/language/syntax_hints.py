"""Cures for what people bring from other languages and from paper.

They are looked up only in text that the parser has refused. The first pattern found wins.
Dates in other forms than ISO 8601 are the exception, since they pass for arithmetic.
"""

import re

_WHERE = "Write where(condition, a, b)."
_ANYWHERE = (
    (
        r"%|//",
        "A comment starts with #. For a remainder write mod(a, b), and floor(a / b) for a // b.",
    ),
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
    (r"->|→|=>", "Write a reaction as 'A + 2 B -> C ; k * A * B', with an arrow and no '='."),
    (r"^(?:if|at|on|event)\b", "Write an event as 'when S < 1: S = 10'."),
    (r"^[\w\[\]. ]*[\[. ][\w\]]+\s*=", "A name has only letters, digits and _."),
)
_NO_DATES = "For a date or a clock time, write 2020-03-21 or 2020-03-21 14:30, without quotes."
ISO_DATE = (
    r"(?<![\w.*/^])(?<![*/^] )(?:1[6-9]|20)\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?"
    r"(?![\w.]|\s*[*/^])"
)
_EXPRESSIONS = (
    (r"""\d+:\d\d|["']\d+[-/.]\w+[-/.]\d|\d+\.\d+\.\d{4}|\d{4}\.\d+\.\d""", _NO_DATES),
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
_DAY, _MONTH, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])", r"(?:1[6-9]|20)\d\d"
_NAMED = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = re.compile(
    rf"(?<![\w.])(?<![\d.][eE][-+])(?=\d)"
    rf"(?:{_YEAR}(?P<a> ?[-/] ?)(?:{_MONTH}|{_NAMED})(?P=a){_DAY}|{_YEAR}-0[1-9]"
    rf"|{_DAY}(?P<b> ?[-/] ?)(?:{_DAY}|{_NAMED})(?P=b)(?:{_YEAR}|(?P<short>\d\d))"
    rf"|(?P<digits>{_YEAR}(?=\d{{4}}){_MONTH}{_DAY})|(?P<month>{_YEAR}-{_MONTH}))(?![\d.eE])"
)
# Characters searched on each side of the fault: about two lines, however long the text.
_WINDOW = 200


def find_date(text: str, *, among_dates: bool = False) -> str:
    """The objection to a date in an expression, or an empty string.

    Where the data has dates, less is needed to take numbers such as 3/21/20 for one.
    """
    text = re.sub(ISO_DATE, "date", text)
    for match in _DATE.finditer(text):
        before, after = text[: match.start()].rstrip(), text[match.end() :].lstrip()
        # Nobody pads a number in a formula with a zero.
        padded = re.search(r"(?<!\d)0\d", match[0])
        factor = before.endswith(("*", "/", "^")) or after.startswith(("*", "/", "^"))
        if match["short"] or match["digits"] or match["month"] or " " in match[0]:
            beside_time = re.search(r"\bt ?[-<>=]+$", before) or re.match(r"[-<>=]+ ?t\b", after)
            is_date = among_dates and bool(beside_time)
        else:
            is_date = True
        if padded or (is_date and not factor):
            return (
                f"{match[0]} looks like a date, but would be computed as a number. {_NO_DATES} "
                "If it is arithmetic, write its result."
            )
    return ""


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
