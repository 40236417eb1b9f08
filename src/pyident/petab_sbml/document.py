"""An SBML file as one flat model of libSBML's, with nothing in it that cannot be simulated."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pyident.errors import DataError, ModelError, listing
from pyident.petab_sbml.sources import library, read_text

# libSBML lists the operators of Level 3 Version 2 as a package.
_UNDERSTOOD = ("l3v2extendedmath", "comp")


def read_document(path: Path) -> Any:
    sbml, text = library("libsbml"), read_text(path).lstrip()
    # The text is decoded already, whatever encoding its declaration names.
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    document = sbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    _refuse_errors(document, path.name, "this is not valid SBML")
    if document.getModel() is None:
        raise DataError(f"{path.name} holds no SBML model. Check that it is the right file.")
    if (comp := document.getModel().getPlugin("comp")) and comp.getNumSubmodels():
        _flatten(document, path)
    _refuse_unsupported(document, path.name)
    return document


def _refuse_errors(document: Any, source: str, fault: str) -> None:
    # Published models often have faulty notes or annotations, which change no number.
    harmless = (range(10401, 10405), range(10801, 10806), range(99401, 99410))
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isError() or error.isFatal()
        if serious and not any(error.getErrorId() in codes for codes in harmless):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise DataError(
                f"{source}, line {error.getLine()}: {fault} ({error.getShortMessage()}). {detail}"
            )


def _flatten(document: Any, path: Path) -> None:
    sbml, fault = library("libsbml"), "its comp submodels cannot be flattened"
    document.setLocationURI(f"file:{path.resolve()}")
    document.setConsistencyChecks(sbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    options = sbml.ConversionProperties()
    options.addOption("flatten comp", True)
    if document.convert(options) != sbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(document, path.name, fault)
        raise DataError(f"{path.name}: {fault}. Export the model as core SBML.")


def _refuse_unsupported(document: Any, source: str) -> None:
    def refuse(what: str, found: Iterable[str], cure: str) -> None:
        if names := list(found):
            raise ModelError(f"{source}: {what} are not supported ({listing(names)}). {cure}")

    def labels(elements: Iterable[Any]) -> list[str]:
        return [f"'{e.getId()}'" if e.isSetId() else f"line {e.getLine()}" for e in elements]

    model = document.getModel()
    if document.getLevel() < 2:
        raise ModelError(f"{source}: SBML Level 1 is not supported. Convert it to Level 2 or 3.")
    # A package that is not "required", such as layout, leaves the mathematics alone.
    plugins = range(document.getNumPlugins() if document.getLevel() > 2 else 0)
    packages = [document.getPlugin(k).getPackageName() for k in plugins]
    refuse(
        "SBML packages",
        (p for p in packages if p not in _UNDERSTOOD and document.getPackageRequired(p)),
        "Export the model as core SBML.",
    )
    refuse(
        "algebraic rules",
        labels(rule for rule in model.getListOfRules() if rule.isAlgebraic() and rule.isSetMath()),
        "Solve each for one variable, and make it an assignment rule.",
    )
    refuse(
        "fast reactions",
        labels(each for each in model.getListOfReactions() if each.isSetFast() and each.getFast()),
        'Set fast="false", and give them large rate constants.',
    )
    constraints = (each for each in model.getListOfConstraints() if each.isSetMath())
    refuse("constraints", labels(constraints), "Remove them.")
