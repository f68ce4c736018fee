"""Each way to install runs the main job in a clean environment outside the checkout."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, cwd, status=0):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_main_job(tmp_path, source):
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("not a git checkout")
        package = f"git+{ROOT.as_uri()}"
    else:
        run(sys.executable, "-m", "build", f"--{source}", "-o", "dist", ROOT, cwd=tmp_path)
        (package,) = (tmp_path / "dist").iterdir()
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    run(sys.executable, "-m", "pip", "--python", "env", "install", package, cwd=tmp_path)
    shutil.copy(ROOT / "tests/data/root/yields.root", tmp_path)
    countsig = tmp_path / "env/bin/countsig"
    job = (
        "sensitivity --signal yields.root:SR/signal --background yields.root:SR/ttbar "
        "--background yields.root:SR/wjets --tau 2 --workspace onoff.json"
    )
    assert "0.990" in run(countsig, *job.split(), cwd=tmp_path)
    assert "1.012" in run(countsig, "discovery", "onoff.json", cwd=tmp_path)
    assert "countsig-hep[plot]" in run(countsig, "figures", "out", cwd=tmp_path, status=2)
    assert list((tmp_path / "env").rglob("countsig_hep/py.typed"))


def test_the_readmes_first_command(tmp_path):
    shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command, shown = re.search(r"```sh\n(.*?)```\s*```text\n(.*?)```", readme, re.DOTALL).groups()
    assert shown in run("bash", "-c", command, cwd=tmp_path / "copy")
