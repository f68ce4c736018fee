"""Large and small models against version 0.3.0, for speed.py.

Each measurement runs this file in a process of its own, which gives its CPU time and peak memory.
"""

import functools
import io
import json
import os
import resource
import runpy
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
SHARED = ROOT.parent / "shared"
PUBLISHED = SHARED / "data" / "published"
BASELINE = "4a1261c"
QUESTIONS = {
    "asymptotic limit": ("upper_limit", {"method": "asymptotic"}),
    "Z by toys": ("discovery", {"method": "toys"}),
    "Z": ("discovery", {}),
    "CLs": ("exclusion", {}),
    "limit": ("upper_limit", {}),
    "interval": ("interval", {}),
    "impacts": ("impacts", {}),
}


def measure(path, seeds, *questions):
    """Print the mean CPU seconds of the reading and of each question, and the peak GB."""
    import countsig_hep as cs

    warnings.simplefilter("ignore")
    # Imports and pyhf's schemas are loaded before the clock starts.
    first = cs.read_workspace(ROOT / "workspaces" / "search.json")
    cs.infer.upper_limit(first.data(first.model()), first.model(), method="asymptotic")
    start = time.process_time()
    workspace = (cs.read_datacard if path.endswith(".txt") else cs.read_workspace)(path)
    model = workspace.model()
    found = {"reading": time.process_time() - start}
    for question in questions:
        name, options = QUESTIONS[question]
        call = cs.studies.impacts if name == "impacts" else getattr(cs.infer, name)
        start = time.process_time()
        for seed in range(int(seeds)):
            seeded = options if name == "impacts" else options | {"seed": seed}
            result = call(workspace.data(model), model, progress=False, **seeded)
        found[question] = (time.process_time() - start) / int(seeds)
        found["warnings"] = result.warning_codes
    found["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps(found))


@functools.cache
def scratch():
    return tempfile.TemporaryDirectory()


@functools.cache
def baseline():
    archive = subprocess.check_output(["git", "archive", BASELINE, "countsig_hep"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch().name, filter="data")
    return scratch().name


def run(path, *questions, source=ROOT, seeds=1):
    words = [sys.executable, __file__, str(path), str(seeds), *questions]
    return json.loads(subprocess.check_output(words, env=os.environ | {"PYTHONPATH": str(source)}))


def combination(channels):
    path = Path(scratch().name) / f"combination{channels}.json"
    path.write_text(json.dumps(runpy.run_path(SHARED / "combination.py")["combination"](channels)))
    return path


def scaling(*more):
    """The case "impacts" adds the impacts of 200 channels, which take very long."""
    both = "asymptotic limit", "Z by toys"
    few = run(combination(4), *both, seeds=3)
    many = run(combination(40), *both)
    for question, target in zip(both, (15, 25), strict=True):
        ratio = many[question] / few[question]
        print(
            f"  {question}, 40 channels: {many[question]:.3g} s, {ratio:.1f} times 4 channels "
            f"(target {target} at most)"
        )
    for question in (both[0], *more):
        most = run(combination(200), question)
        ratio = (most["reading"] + most[question]) / (many["reading"] + many[both[0]])
        print(
            f"  {question}, 200 channels: {most[question]:.3g} s and {most['GB']:.2f} GB; with the "
            f"reading {ratio:.1f} limits of 40 channels (target 8 and 2 GB at most)"
        )


def large_limits(*names):
    cases = {
        "ttc_three_channels": (PUBLISHED / "cms/ttc_three_channels.txt", "asymptotic limit", 5),
        "ttc_one_channel": (PUBLISHED / "cms/ttc_one_channel.txt", "limit", 10),
        "agc_ttbar": (PUBLISHED / "agc_ttbar.json.gz", "limit", 20),
        "huge_signal": (SHARED / "data/faults/models/huge_signal.json", "limit", 20),
    }
    for name in names or cases:
        path, question, target = cases[name]
        now, before = (run(path, question, source=source) for source in (ROOT, baseline()))
        ours, theirs = (found["reading"] + found[question] for found in (now, before))
        print(
            f"  {name}, {question} with the reading: {ours:.3g} s against {theirs:.3g} s, "
            f"{theirs / ours:.1f} times faster (target {target}); warnings {now['warnings']}"
        )


def compare(paths, questions):
    for path in paths:
        now, before = (run(path, *questions, source=each, seeds=3) for each in (ROOT, baseline()))
        ratios = ", ".join(f"{each} {now[each] / before[each]:.2f}" for each in questions)
        print(f"  {path.name}: {ratios}")


def small_models():
    """The time over that of the baseline; the target is 1."""
    paths = [ROOT / "workspaces" / f"{name}.json" for name in ("search", "one_sided")]
    paths += [PUBLISHED / "atlas" / f"region-{name}.json.gz" for name in ("DVmuon", "samesign")]
    compare(paths, ("Z", "CLs", "limit", "interval"))


def fragile():
    """The same for fragile results; the target is 3."""
    names = "2L0J-SR_SF_1J_100_inf", "compressed-SR_E_mll_60"
    paths = [PUBLISHED / "atlas" / "regions" / f"{name}.json.gz" for name in names]
    paths.append(SHARED / "data/faults/models/raised_background.json")
    compare(paths, ("Z", "limit", "interval"))


if __name__ == "__main__":
    measure(*sys.argv[1:])
