"""Small SBML files for tests, with formulas in libSBML's infix notation."""

import pytest

libsbml = pytest.importorskip("libsbml")


class Document:
    """Starts with the compartment `cell`. Keywords are attributes, as in `constant=True`."""

    def __init__(self, size=1.0, level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        self.add("Compartment", id="cell", size=size, constant=False)

    def add(self, kind, parent=None, **attributes):
        element = getattr(self.model if parent is None else parent, f"create{kind}")()
        for name, value in attributes.items():
            if name == "math":
                value = libsbml.parseL3FormulaWithModel(value, self.model)
                assert value is not None, libsbml.getLastParseL3Error()
            assert getattr(element, f"set{name[0].upper()}{name[1:]}")(value) == 0
        return element

    def species(self, id_, **attributes):
        usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        return self.add("Species", id=id_, compartment="cell", **usual | attributes)

    def parameters(self, **values):
        for id_, value in values.items():
            given = {} if value is None else {"value": float(value)}
            self.add("Parameter", id=id_, constant=False, **given)

    def rule(self, id_, formula, kind="AssignmentRule"):
        if self.model.getElementBySId(id_) is None:
            self.parameters(**{id_: None})
        self.add(kind, variable=id_, math=formula)

    def initially(self, id_, formula):
        self.add("InitialAssignment", symbol=id_, math=formula)

    def reaction(self, id_, rate, local=None, **counts):
        reaction = self.add("Reaction", id=id_, reversible=False)
        modern = self.document.getLevel() == 3
        for species, count in counts.items():
            side = "Product" if count > 0 else "Reactant"
            extra = {"constant": False} if modern else {}
            self.add(side, reaction, species=species, stoichiometry=abs(count), **extra)
        law = self.add("KineticLaw", reaction, math=rate)
        for name, value in (local or {}).items():
            self.add("LocalParameter" if modern else "Parameter", law, id=name, value=value)
        return reaction

    def save(self, folder):
        path = folder / "model.xml"
        path.write_text(libsbml.writeSBMLToString(self.document))
        return path
