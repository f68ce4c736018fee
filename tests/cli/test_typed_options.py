"""Options as people type them: each spelling works, or gets a message on that very mistake."""

import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner
from helpers import DATA

from countsig_hep.cli import main

COUNT = "significance --n 9 --b 3 --test exclusion"
SEARCH = "discovery workspaces/search.json"
QUICK = f"{SEARCH} --method asymptotic"
YIELDS = "sensitivity --s workspaces/yields.root:SR/signal --b workspaces/yields.root:SR/ttbar"
ROOT_MODEL = DATA / "histfactory/stat/hs3.json"
MINUS, DASH = "\N{MINUS SIGN}", "\N{EM DASH}"


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.mark.parametrize(
    ("command", "typed", "usual"),
    [
        (COUNT, "--cl 90", "--level 0.1"),
        (COUNT, "--cl 99.7", "--cl 0.997"),
        (COUNT, "--CL=68%", "--cl 0.68"),
        (COUNT, f"{DASH}cl 90", "--cl 0.9"),
        (COUNT, "-cl 90 --sigma_b 1", "--cl 0.9 --sigma-b 1"),
        ("interval workspaces/onoff.json --method q0", "--cl 95", "--cl 0.95"),
        (SEARCH, "--method ASYMPTOTIC", "--method asymptotic"),
        (SEARCH, "--method R*", "--method rstar"),
        (QUICK, "--expected postfit", "--expected post-fit"),
        (QUICK, "--expected Post_Fit", "--expected post-fit"),
        (QUICK, "--expected prefit", "--expected nominal"),
        (
            "discovery --method q0",
            "--symmetrize workspaces/one_sided.json",
            "workspaces/one_sided.json --symmetrise",
        ),
        (YIELDS, f"--range {MINUS}inf 9e2 --seed 1e3", "--range -inf 900 --seed 1000"),
        (YIELDS, f"--syst jes '*' +5%/{MINUS}3%", "--syst jes '*' +5%/-3%"),
        (f"interval {ROOT_MODEL} --method q0", "--poi Lumi", "--poi lumi"),
    ],
)
def test_a_spelling_gives_the_usual_result(command, typed, usual):
    found = run(f"{command} {typed} --json")
    assert found.exit_code == 0, found.stderr
    assert found.output == run(f"{command} {usual} --json").output


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("sensitivity --signal 5,5 --b 3", "write 5.5. To add several yields, repeat --signal"),
        ("sensitivity --s 5 --b 1,500", "write 1.500; for thousands, write 1500"),
        ("sensitivity --s 5 --background 3+-1", "--b 3 --sigma-b 1"),
        ("sensitivity --s 5 --b 3 ± 1", "--b 3 --sigma-b 1"),
        ("significance --n 5 --b 3+/-20%", "--b 3 --sigma-b 0.6"),
        ("sensitivity --s 5±1 --b 3", "write 5"),
        ("sensitivity --s 5 --b 3+1-0.5", "one plain number"),
        ("sensitivity --s 5 --b 3 4", "Repeat an option"),
        ("sensitivity --s 5 --b 2x10^3", "as in 2e3"),
        ("significance --n 5 --b 3 --sigma-b 20%", "is in events"),
        (f"{COUNT} --cl 0,95", "write 0.95"),
        (f"{COUNT} --cl 2", "two sigma are 0.9545"),
        (f"{COUNT} --cl 9500%", "between 0 and 1"),
        (f"{COUNT} --level 5", "--cl 95"),
        (f"{YIELDS} --range 600-900", "--range 600 900"),
        (f"{YIELDS} --range 0,5 1,5", "write 1.5"),
        (f"{SEARCH} --mass 125GeV", "without a unit"),
        (f"{SEARCH} --fix mu=0,5", "write 0.5"),
        ("convert workspaces/search.json --poi nope", "no parameter of interest 'nope'"),
        (f"convert {ROOT_MODEL} --poi nope", "'nope'"),
    ],
)
def test_a_slip_gets_its_own_message(line, advice):
    result = run(line)
    assert result.exit_code == 2
    assert advice in result.stderr


def test_a_value_that_looks_like_an_option_is_kept():
    assert "'-weight'" in run("sensitivity --s 5 --b 3 --tau -weight").stderr


def test_warnings_beside_json_show_their_codes():
    result = run("significance --n 9 --b 3 --s 2 --json")
    assert result.stderr.startswith("Warning [idle_option]: ")
    # This sets the level of the interval.
    assert run("significance --n 9 --b 3 --cl 90 --json").stderr == ""


def test_the_package_runs_as_a_module():
    command = [sys.executable, "-m", "countsig_hep", "--help"]
    assert subprocess.check_output(command, text=True).startswith("Usage: countsig ")
