"""Every example of the README and docs/ runs, and prints what the page shows.

`pycon` blocks are doctests and `console` blocks are shell sessions. The README's two `sh` blocks
are run by tests/install and by .ci/run.
"""

import ast
import doctest
import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner
from helpers import DATA, ROOT, published
from shown_output import CUT_OFF, agrees

from countsig_hep.cli import main
from countsig_hep.core._notes import UNCODED

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
COMMAND_AND_OUTPUT = re.compile(r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text("utf-8")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def supply_1lbb():
    """The files that the reader downloads, with only enough points to give a contour."""

    def read(name):
        return gzip.decompress(published(f"atlas/1Lbb-{name}.json.gz").read_bytes())

    Path("BkgOnly.json").write_bytes(read("background"))
    patchset, kept = json.loads(read("patchset")), ([600, 0], [700, 150], [800, 0])
    patchset["patches"] = [x for x in patchset["patches"] if x["metadata"]["values"] in kept]
    Path("patchset.json").write_text(json.dumps(patchset))


def output_of(command):
    """A plain `countsig` line runs in this process, which saves importing everything again."""
    unquoted = re.sub(r"'[^']*'", "", command)
    if command.startswith("countsig ") and not re.search(r"[$`|&;<>*?]", unquoted):
        arguments = shlex.split(command.replace("\\\n", ""))[1:]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Checker(doctest.OutputChecker):
    def __init__(self, source):
        self.source = source

    def check_output(self, want, got, optionflags):
        return agrees(want.replace("<BLANKLINE>", ""), got, self.source)


def run_console(text):
    for command, shown in COMMAND_AND_OUTPUT.findall(text):
        printed = output_of(command)
        assert agrees(shown, printed, command), command + printed


def run_python(text, names, page):
    test = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
    assert doctest.DocTestRunner(Checker(text)).run(test, clear_globs=False).failed == 0
    names.update(test.globs)


def enter_a_checkout(page, folder, monkeypatch):
    shutil.copytree(ROOT / "workspaces", folder / "workspaces")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    # The other cores are busy with the other tests.
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    if page.name == "tutorial-exclusion.md":
        supply_1lbb()


@each_page
def test_examples(page, tmp_path, monkeypatch):
    enter_a_checkout(page, tmp_path, monkeypatch)
    not_run = {"sh", "text", "bibtex"} if page.name == "README.md" else {"math"}
    names = {}
    for kind, text in blocks(page):
        if kind == "pycon":
            run_python(text, names, page)
        elif kind == "console":
            run_console(text)
        else:
            assert kind in not_run
    if page.name.startswith(("tutorial", "onoff")):
        pictures = re.findall(r"!\[.*?\]\((.+?)\)", text_of(page))
        assert pictures and all(Path(picture).exists() for picture in pictures)


@each_page
def test_no_number_is_cut_off(page):
    examples = [text for kind, text in blocks(page) if kind in ("console", "pycon", "text")]
    assert [line for text in examples for line in text.splitlines() if CUT_OFF.search(line)] == []


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("Z  2.04", "Z 2.0431", True),
        ("Z 2.04", "Z 2.046", False),
        ("Z 2.04", "p 2.04", False),
        ("Z 2.04", "Z -2.04", False),
        ("Z 2.04", "Z 2.04 more", False),
        ("p 2.9e-07", "p 3.0e-07", False),
        ("a\n...\nd 1", "a\nd 2\nc\nd 1", True),
        ("a\n...\nd 1", "a\nd 2", False),
        ("1.57 +- 0.10 (MC error)", "1.58 +- 0.10 (MC error)", False),
        ("toys 2.043 +- 0.002", "toys 2.047 +- 0.002", True),
        ("toys 2.043 +- 0.002", "toys 2.063 +- 0.002", False),
        ("limit 2.0 by toys", "limit 2.4 by toys", False),
        ("r*  2.135\ntoys  2.04", "r*  2.137\ntoys  2.04", False),
    ],
)
def test_the_comparison_of_outputs(shown, printed, expected):
    assert agrees(shown, printed) == expected


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_readme_and_the_index_list_every_page():
    readme, index = text_of(PAGES[0]), text_of(DOCS / "index.md")
    for name in {page.name for page in PAGES[1:]} - {"index.md"}:
        assert f"](docs/{name})" in readme and f"]({name})" in index, name


def test_ci_runs_the_readmes_test_command():
    command = [text for kind, text in blocks(PAGES[0]) if kind == "sh"][1]
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_reference_names_every_option():
    page = text_of(DOCS / "reference.md")
    options = [p for c in main.commands.values() for p in c.params if isinstance(p, click.Option)]
    names = {
        *main.commands,
        *(x for option in options for x in option.opts + option.secondary_opts),
    }
    assert [name for name in names if not re.search(rf"`{name}[` ]", page)] == []


def test_the_reference_names_every_function_and_key():
    page, interface = text_of(DOCS / "reference.md"), (DATA / "interface.txt").read_text()
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", page))))
    functions = re.findall(r"^countsig_hep[\w.]*\.(\w+)", interface, re.MULTILINE)
    keys = " ".join(re.findall(r"^[A-Z]\w+: (.*)", interface, re.MULTILINE)).split()
    assert {*functions, *keys} - words == set()


def test_the_page_of_warnings_has_every_code_and_no_other():
    issued = {UNCODED}
    for path in (ROOT / "countsig_hep").rglob("*.py"):
        for node in ast.walk(ast.parse(text_of(path))):
            if isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
                name = ast.unparse(node.func)
                if name.split(".")[-1] == "Note" or name == "note":
                    issued.add(node.args[0].value)
    rows = re.findall(r"^\| (`[\w`, ]+`) \|(.*)\|$", text_of(DOCS / "warnings.md"), re.MULTILINE)
    listed = [code for codes, _ in rows for code in re.findall(r"\w+", codes)]
    assert sorted(listed) == sorted(issued)
    assert all(len([x for x in cells.split(" | ") if x.strip()]) == 3 for _, cells in rows)
