"""How results show in a terminal and in a notebook."""

from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from pyident.display import Result


@dataclass(frozen=True, eq=False, repr=False)
class Example(Result):
    text: str
    table: pd.DataFrame

    def to_frame(self):
        return self.table

    def _sections(self):
        return [self.text, "", self.table, pd.DataFrame()]


def test_a_result_prints_as_paragraphs_and_tables():
    result = Example("One.\nTwo.", pd.DataFrame({"value": [1 / 3, 2e-9]}, ["a", "b"]))
    assert str(result) == repr(result) == "One.\nTwo.\n\n     value\na 0.333333\nb    2e-09"


def test_long_text_is_wrapped_and_large_tables_are_shortened():
    result = Example("word " * 100, pd.DataFrame(np.ones((1000, 1000))))
    text, table = str(result).split("\n\n")
    assert max(map(len, text.splitlines())) <= 88
    assert text.split() == ["word"] * 100
    assert len(table) < 10_000
    assert "999" in table.splitlines()[-1]


def test_names_cannot_command_a_terminal():
    name = "a\x1b[2J\x07\x9b"
    printed = str(Example(name, pd.DataFrame({name: [name]}, [name])))
    assert printed.replace("\n", "").isprintable()
    assert printed.count("[2J") == 4


def test_names_stay_text_in_a_notebook():
    name = "<b>$x$ & y</b>"
    result = Example(name, pd.DataFrame({name: [name]}, pd.Index([name], name=name)))
    page = ElementTree.fromstring(result._repr_html_())
    assert "mathjax_ignore" in page.get("class")
    assert [element.tag for element in page] == ["p", "table"]
    assert list(page.itertext()).count(name) == 5
