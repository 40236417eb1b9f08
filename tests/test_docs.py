"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest
from cases import EXAMPLES, ROOT

from pyident.cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash", "shell", "console")


def examples_in(page):
    """Each block of Python, at its own line numbers, and each command as a list of words."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            yield "\n" * text.count("\n", 0, block.start(2)) + block[2]
        elif block[1] in SHELLS:
            for line in block[2].replace("\\\n", " ").splitlines():
                if (command := line.removeprefix("$ ")).startswith("pyident "):
                    yield shlex.split(command, comments=True)[1:]


def run_command(words):
    try:
        main(words)
    except SystemExit as ending:
        assert not ending.code, f"pyident {shlex.join(words)}"


def prose_of(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def name_of(page):
    return page.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if list(examples_in(p))], ids=name_of)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    names = {"__name__": "__main__"}
    for example in examples_in(page):
        if isinstance(example, str):
            exec(compile(example, f"<{page.name}>", "exec"), names)
            continue
        if "problem.toml" in example and not Path("problem.toml").exists():
            run_command(["init", "--example", "enzyme"])  # in place of the reader's own
        run_command(example)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_is_hidden_from_these_tests(page):
    assert not re.findall(r"^\s*```.*", prose_of(page), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^):\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_in(target)):
            broken.append(link)
    assert broken == []
