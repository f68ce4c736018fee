"""Every example of the README and docs/ runs, and prints what the page shows.

`pycon` blocks are doctests and `console` blocks are shell sessions. The README's two `sh` blocks
are run by tests/install and by .ci/run.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
from helpers import ROOT

from countsig_hep.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@each_page
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "workspaces", tmp_path / "workspaces")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    allowed = {"pycon", "console", "math", *(("sh", "text") if page.name == "README.md" else ())}
    assert {kind for kind, _ in blocks(page)} <= allowed
    python = "\n".join(text for kind, text in blocks(page) if kind == "pycon")
    test = doctest.DocTestParser().get_doctest(python, {}, page.name, None, 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0
    shell = "".join(text for kind, text in blocks(page) if kind == "console")
    for command, shown in re.findall(
        r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", shell, re.MULTILINE
    ):
        result = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert doctest.OutputChecker().check_output(shown, result.stdout, FLAGS), result.stdout


@each_page
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


def test_ci_runs_the_readmes_test_command():
    command = [text for kind, text in blocks(PAGES[0]) if kind == "sh"][1]
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_reference_names_every_option():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    options = [p for c in main.commands.values() for p in c.params if isinstance(p, click.Option)]
    assert [name for option in options for name in option.opts if f"`{name}" not in page] == []
