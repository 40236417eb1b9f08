"""The public names are kept for good, and imports run one way.

After adding to the interface, renew its list: python tests/test_interface.py
"""

import ast
import inspect
import re
import typing
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path

import pytest
from cases import ROOT
from typer.main import get_command

import pyident
from pyident import _core
from pyident.cli import app
from pyident.display import Result

PINNED = Path(__file__).with_name("public_interface.txt")
PACKAGE = Path(pyident.__file__).parent
PUBLIC = {name: getattr(pyident, name) for name in sorted(pyident.__all__)}
HOMES = {name: value.__module__.removeprefix("pyident.") for name, value in PUBLIC.items()}
PROTOCOLS = ("__array__", "__getitem__", "__iter__", "__len__")


def signature(function):
    """Without annotations, whose text depends on the versions of Python and NumPy."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def members(kind):
    """The public attributes of a class. A field has no value of its own."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("pyident."):
            found |= vars(base)
    found |= {field.name: None for field in fields(kind)} if is_dataclass(kind) else {}
    return {name: found[name] for name in sorted(found) if name[0] != "_" or name in PROTOCOLS}


def describe_class(name, kind):
    bases = [base.__name__ for base in kind.__bases__]
    if issubclass(kind, Exception | Enum):
        yield f"class {name}({', '.join(bases)})"
    elif issubclass(kind, Result) or kind is pyident.Round:
        yield f"class {name}"  # only the library makes one, so its constructor is not public
    else:
        yield f"{name}{signature(kind)}"
    for member, value in members(kind).items():
        if issubclass(kind, Enum) and member in kind.__members__:
            yield f"{name}.{member} = {kind[member].value!r}"
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            yield f"{name}.{member}{signature(getattr(kind, member))}"
        else:
            yield f"{name}.{member}"


def describe():
    for name, value in PUBLIC.items():
        if isinstance(value, type):
            yield from describe_class(name, value)
        else:
            yield f"{name}{signature(value)}"
    for name, command in sorted(get_command(app).commands.items()):
        options = [o for each in command.params for o in (*each.opts, *each.secondary_opts)]
        yield " ".join(["$ pyident", name, *sorted(o for o in options if o[0] == "-")])


def test_the_names_and_signatures_are_those_that_are_pinned():
    assert list(describe()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_stubs_of_the_core_have_its_fields_and_members():
    for stub in (PACKAGE / "_core").glob("*.pyi"):
        module = _core if stub.stem == "__init__" else getattr(_core, stub.stem)
        text = stub.read_text(encoding="utf-8")
        assert not re.search(r"\bAny\b|dict\[", text)
        for node in ast.parse(text).body:
            if isinstance(node, ast.ClassDef) and node.name[0] != "_":
                bound = getattr(module, node.name)
                parts = [
                    ast.unparse(part) for part in node.body if not hasattr(part, "decorator_list")
                ]
                stated = {re.match(r"\w*", part)[0] for part in parts} - {""}
                assert set(getattr(bound, "_fields", getattr(bound, "__members__", ()))) <= stated
                assert all(hasattr(bound, name) for name in stated), node.name


def returned_types(value):
    if inspect.isfunction(value):
        yield value.__annotations__.get("return")
    elif isinstance(value, property | cached_property):
        yield from returned_types(value.fget if isinstance(value, property) else value.func)
    elif isinstance(value, type):
        for name, member in members(value).items():
            yield inspect.get_annotations(value).get(name)
            yield from returned_types(member)


def test_every_class_that_a_user_is_given_is_public():
    waiting = [hint for value in PUBLIC.values() for hint in returned_types(value)]
    for hint in waiting:
        waiting += typing.get_args(hint)
    ours = {h for h in waiting if isinstance(h, type) and h.__module__.startswith("pyident.")}
    assert pyident.Subset in ours
    assert ours <= set(PUBLIC.values())


def test_the_interface_page_has_every_name():
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert set(PUBLIC) - set(re.findall(r"`(\w+)", page)) == set()


def layers():
    """Each package's row in the table of docs/architecture.md."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("## Python")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def packages_imported_by(path):
    """Also within functions, and through the public names."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, *rest in (name.split(".") for name in names):
            if top == "pyident" and rest != ["__version__"]:
                # A plain `import pyident` reaches every public name.
                homes = [HOMES.get(rest[0], rest[0])] if rest else HOMES.values()
                yield from (home.partition(".")[0] for home in homes)


def test_every_package_is_on_the_architecture_page():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py*")}
    assert {name.removesuffix(".py") for name in found if name[:2] != "__"} == set(layers())


@pytest.mark.parametrize("package", layers())
def test_a_package_imports_only_from_those_above_it(package):
    rows = layers()
    wrong = {
        (path.name, other)
        for path in (*PACKAGE.glob(f"{package}.py"), *(PACKAGE / package).rglob("*.py"))
        for other in packages_imported_by(path)
        if other != package and rows[other] >= rows[package]
    }
    assert wrong == set()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in describe()), encoding="utf-8")
