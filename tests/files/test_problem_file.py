"""Problem files, as people save them and mistype them."""

import inspect
import re
import tomllib

import pytest
from cases import EXAMPLES
from results import assert_same

import pyident
from pyident import Dose, Input, Noise, Parameter, Problem, PyidentError, Solver, read_problem
from pyident.files.toml_text import read_toml
from pyident.problem import arguments_of

TEXT = '''# Débit in µg/L, "quoted"
model = """
dC/dt = feed - k * C / V
C(0) = C0
"""
data = "runs/table.csv"
time = "hours"
t0 = -0.5
experiment = "tank"
input_covariance = "diagonal"
loss = "squares"
loss_cutoff = 2
constants = { V = 2 }
derived = { rate = "k / V" }
doses = [{ state = "C", amount = 1, time = 1.5 }]

[noise]
sd = 0.1

[input_noise]
V = { relative = 0.05 }

[inputs.feed]
data = "runs/feed.csv"
interpolation = "hold"

[solver]
method = "cvodes"

[parameters]
k = { start = 0.5, lower = 0, prior = [0.5, 2] }
C0 = 1
'''


@pytest.fixture
def read(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/table.csv").write_text("hours,tank,C\n1,A,2\n2,A,3\n1,B,2.2\n2,B,2.9\n")
    (tmp_path / "runs/feed.csv").write_text("hours,feed\n-1,1\n1,2\n")

    def read(text, **options):
        path = tmp_path / "p.toml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_problem(path, **options)

    return read


def changed(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


def test_every_argument_of_problem(read, tmp_path):
    assert set(tomllib.loads(TEXT)) == set(inspect.signature(Problem).parameters)
    expected = Problem(
        "dC/dt = feed - k * C / V\nC(0) = C0\n",
        tmp_path / "runs/table.csv",
        {"k": Parameter(0.5, lower=0, prior=(0.5, 2)), "C0": 1},
        constants={"V": 2},
        derived={"rate": "k / V"},
        noise=Noise(sd=0.1),
        time="hours",
        t0=-0.5,
        experiment="tank",
        inputs={"feed": Input(tmp_path / "runs/feed.csv", interpolation="hold")},
        doses=[Dose("C", 1, time=1.5)],
        input_noise={"V": Noise(relative=0.05)},
        input_covariance="diagonal",
        loss_cutoff=2,
        solver=Solver("cvodes"),
    )
    assert_same(expected, read(TEXT))


def test_a_file_has_the_defaults_of_the_library():
    problem = read_problem(EXAMPLES / "bod.toml")
    assert_same(Problem(problem.model, EXAMPLES / "bod.csv", {"A": 20, "k": 0.24}), problem)


SAVED_AS = {
    **{
        name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "curly quotes": re.sub(r'"(\w[^"\n]*)"', r"“\1”", TEXT),
    "curly long quotes": TEXT.replace('"""', "“““", 1).replace('"""', "”””"),
    "half curly": changed('"hours"', '"hours”'),
    "german quotes": changed('"hours"', "„hours“"),
    "single curly quotes": changed('"hours"', "‘hours’"),
    "hard spaces": changed("t0 = -0.5", "\u200bt0\u00a0=\u2009−0.5"),
    "backslash as a tab": changed("runs/table", r"runs\table"),
    "backslash as a form feed": changed("runs/feed", r".\runs\feed"),
    "doubled backslash": changed("runs/table", r"runs\\table"),
    "literal backslash": changed('"runs/table.csv"', r"'runs\table.csv'"),
    "escape in a path": changed("runs/table", r"runs/t\u0061ble"),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_what_editors_do_to_a_file_changes_nothing(read, how):
    assert_same(read(TEXT), read(SAVED_AS[how]))


def test_valid_toml_is_left_as_it_is(tmp_path):
    text = '''a = "Bob’s “best” µ = 1 # −"  # it's “fine”
b = \'\'\'“x” \\n\'\'\'
c = """"quoted" \\"“ é = \\n"""
"é" = ["a\\tb", '"', "\\\\", ""]
'''
    (path := tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert read_toml(path)[0] == tomllib.loads(text)


def test_greek_keys_need_no_quotes(read):
    assert "μ_1" in read(TEXT.replace("C0", "μ_1")).parameters


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ("C0 = 1", "C0 = 1,5", "decimals with a point"),
        ("start = 0.5", "start = 0,5", "decimals with a point"),
        ("[0.5, 2]", "[0,5, 2,0]", "decimal commas"),
        ("C0 = 1", "C0 = .5", "a digit on each side"),
        ("C0 = 1", "C0 = 1 mg/L", "no unit"),
        ("C0 = 1", "C0 =", "Give a value"),
        ("C0 = 1", "C0: 1", "in place of the colon"),
        ("C0 = 1", "C(0) = 1", "in quotes"),
        ("C0 = 1", "dX/dt = 1", "Equations go in the model"),
        ("C0 = 1", "k = 1", "given twice"),
        ("lower = 0", "fixed = True", "small letters"),
        ("lower = 0", "scale = log", "text in quotes"),
        ("0.5, lower", "0.5 lower", "a comma between"),
        ("[0.5, 2] }", "[0.5, 2]", "Close the {"),
        ("[0.5, 2]", "(0.5, 2)", "square brackets"),
        ('"hours"', '"hours', "Close the quotes"),
        ("[solver]", "[solver", "name in brackets"),
        ("[solver]", "; the solver", "starts with #"),
        ("k * C / V", "k C / V", "Model line 1: an operator is missing"),
    ],
)
def test_bad_syntax_gets_its_line_and_the_cure(read, old, new, cure):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(PyidentError, match=rf"^p\.toml, line {line}\b.*{re.escape(cure)}"):
        read(changed(old, new))


@pytest.mark.parametrize(
    "key",
    [
        *inspect.signature(Problem).parameters,
        *(
            "start",
            "lower",
            "prior",
            "sd",
            "relative",
            "state",
            "amount",
            "interpolation",
            "method",
        ),
    ],
)
def test_a_misspelt_key_gets_a_suggestion(read, key):
    text = re.sub(rf"\b{key}(?= =|\]|\.feed)", key + key[-1], TEXT, count=1)
    with pytest.raises(PyidentError, match=f"Did you mean '{key}'"):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"runs/table.csv"', '{ pth = "runs/table.csv" }', "Did you mean 'path'"),
        ('"runs/feed.csv"', '{ path = "runs/feed.csv", decimel = "," }', "mean 'decimal'"),
        ('data = "runs/feed.csv"', "t = [-1, 1]\nfeed = [1, 2]", "'interpolation' cannot stand"),
        ("runs/table.csv", "runs/tabel.csv", "Did you mean 'table.csv'"),
        ("runs/table.csv", r"C:\Users\lab\new.csv", 'write "new.csv"'),
        ('C0\n"""', "C0\n", "never ends"),
        ("t0 = -0.5", "rtol = 1e-6", "belongs under [solver]"),
        ("t0 = -0.5", 'decimal = ","', "with a data file"),
        ("t0 = -0.5", "C0 = 1", "under [parameters] or [constants]"),
        ("V = 2 }", "V = 2, rtol = 1e-6 }", "belongs under [solver]"),
        ("C0 = 1", "C0 = 1\nupper = 5", "with a parameter"),
        ("sd = 0.1", "C = 0.1", "C = { sd = 0.1 }"),
        ("sd = 0.1", "sd = 0.1\nC = { sd = 1 }", "but not both"),
        ("C0 = 1", 'C0 = "1,5"', "without quotes"),
        ("[solver]\nmethod", "[[solver]]\nmethod", "'solver' cannot be"),
        ("[0.5, 2]", "[" * 2000 + "]" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_other_mistakes(read, old, new, message):
    with pytest.raises(PyidentError, match=re.escape(message)):
        read(changed(old, new))


@pytest.mark.parametrize(
    "section", ["noise", "input_noise", "inputs.feed", "solver", "parameters", "constants"]
)
def test_a_key_that_slipped_under_a_section(read, section):
    text = changed("t0 = -0.5\n", "").replace("constants = { V = 2 }\n", "") + "[constants]\nV = 2"
    with pytest.raises(PyidentError, match=r"'t0' cannot stand .* above the first \[section\]"):
        read(text.replace(f"[{section}]\n", f"[{section}]\nt0 = -0.5\n"))


def test_a_name_of_the_model_may_be_called_like_a_key(read):
    assert "loss" in read(TEXT.replace("C0", "loss")).parameters


WRONG = ["true", "7", '""', '"x"', "[]", "[1, [2]]", '["a"]', "{}", "{ a = 1 }", "{ a = {} }"]
WRONG += ["[{}]", "2024-01-01", "nan", "1" + "0" * 400]


@pytest.mark.slow
def test_no_value_of_a_wrong_type_gets_past_as_another_error(read):
    base = {
        "model": '"dC/dt = feed - k * C\\nC(0) = 1"',
        "data.path": '"runs/table.csv"',
        "time": '"hours"',
        "parameters.k.start": "1",
        "inputs.feed.data.path": '"runs/feed.csv"',
        "doses.state": '"C"',
        "doses.amount": "1",
    }
    tables = {
        "parameters.k": Parameter,
        "noise": Noise,
        "noise.C": Noise,
        "solver": Solver,
        "inputs.feed": Input,
        "doses": Dose,
        "data": pyident.DataFile,
    }
    keys = [*inspect.signature(Problem).parameters, *tables, "constants.V", "input_noise.k"]
    keys += [f"{at}.{key}" for at, kind in tables.items() for key in kind.__dataclass_fields__]
    refused = 0
    for key in keys:
        others = {k: v for k, v in base.items() if not f"{k}.".startswith(f"{key}.")}
        for value in WRONG:
            try:
                read("".join(f"{k} = {v}\n" for k, v in (others | {key: value}).items()))
            except PyidentError as error:
                assert str(error).startswith("p.toml")
                refused += 1
    assert refused > 0.85 * len(keys) * len(WRONG)


def test_data_and_doses_in_the_file_or_beside_it(read, tmp_path):
    doses = '[{ state = "C", amount = 1, time = 1.5 }]'
    (tmp_path / "doses.csv").write_text("hours,state,amount\n1.5,C,1\n")
    for form in ('"doses.csv"', '{ state = ["C"], amount = [1], time = [1.5] }'):
        assert arguments_of(read(changed(doses, form)))["doses"] == (Dose("C", 1, time=1.5),)
    (tmp_path / "doses.csv").write_text("hours,state,amount,durration\n1.5,C,1,2\n")
    with pytest.raises(PyidentError, match="Did you mean 'duration'"):
        read(changed(doses, '"doses.csv"'))
    inline = '{ hours = [1, 2, 3, 4], tank = "A", C = [2, nan, 3.5, 4] }'
    assert read(changed('"runs/table.csv"', inline)).data["C"].sum() == 9.5


def test_other_data_is_read_with_the_options_of_the_file(read, tmp_path):
    (tmp_path / "other.csv").write_text("hours,tank,C\n1,A,2\n2,A,-999\n3,A,4\n4,A,4\n")
    text = changed('"runs/table.csv"', '{ path = "absent.csv", missing = [-999] }')
    assert read(text, data=tmp_path / "other.csv").data["C"].sum() == 10


def test_files_that_are_not_problem_files(read, tmp_path):
    with pytest.raises(PyidentError, match="there is no 'model'"):
        read("")
    with pytest.raises(PyidentError, match=r"Did you mean 'p\.toml'"):
        read_problem(tmp_path / "p.tml")
    with pytest.raises(PyidentError, match="plain text"):
        read(b"{\\rtf1\\ansi model}")
