"""Reading a RooWorkspace, and a Z by toys, against ROOT itself, for speed.py.

ROOT runs in a process of its own: `speed_histfactory.py FILE SECONDS` times its toys.
"""

import importlib.util
import json
import os
import subprocess
import sys
import time

from scipy import stats

TARGET_ERROR = 0.03  # in Z
OPEN_IN_ROOT = "import sys, ROOT; file = ROOT.TFile(sys.argv[1]); assert file['combined']"
READ = "import sys, countsig_hep; countsig_hep.read_workspace(sys.argv[1])"


def cpu_seconds():
    """Of this process and its finished children."""
    return time.process_time() + sum(os.times()[2:4])


def in_new_process(*arguments):
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def histfactory():
    if importlib.util.find_spec("ROOT") is None:
        print("  skipped: this needs ROOT, which `tox -e benchmarks-root` installs")
        return
    from helpers import DATA, published
    from timing import report, seconds

    import countsig_hep as cs

    four_top = published("histfactory/4top.root")
    read, with_start, peer = seconds(
        lambda: cs.read_workspace(four_top),
        lambda: in_new_process("-c", READ, four_top),
        lambda: in_new_process("-c", OPEN_IN_ROOT, four_top),
        rounds=3,
        clock=cpu_seconds,
    )
    report("reading four-top, against ROOT's start and opening", read, peer, "target 1")
    report("the same with our own start", with_start, peer, "no target")

    stat = DATA / "histfactory" / "stat" / "workspace.root"
    for path, budget, target in ((stat, 5, "no target"), (four_top, 30, "target 1,000")):
        workspace = cs.read_workspace(path)
        pdf = workspace.model()
        start = cpu_seconds()
        ours = cs.infer.toy_significance(
            workspace.data(pdf), pdf, target_error=TARGET_ERROR, progress=False
        )
        spent = cpu_seconds() - start
        toys, each = json.loads(in_new_process(__file__, path, budget).splitlines()[-1])
        needed = plain_toys_needed(ours.z, ours.z_error)
        print(
            f"  Z = {ours.z:.2f} +- {ours.z_error:.3f} takes {needed:.3g} of ROOT's toys, at "
            f"{each:.3g} s each in {toys}"
        )
        report(f"{path.parent.name}/{path.name}, the same error", spent, needed * each, target)


def plain_toys_needed(z, error):
    """The error in Z is the binomial error in p over the normal density."""
    p = stats.norm.sf(z)
    return p * (1 - p) / (stats.norm.pdf(z) * error) ** 2


def time_roots_toys(path, budget):
    """The number of background toys, and the CPU time of each, without that of the set-up."""
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    ROOT.Math.MinimizerOptions.SetDefaultStrategy(0)  # its fastest
    file = ROOT.TFile(path)
    workspace = file["combined"]
    signal = workspace["ModelConfig"]
    poi = signal.GetParametersOfInterest().first()
    background = signal.Clone("background")
    for config, value in ((signal, 1), (background, 0)):
        poi.setVal(value)
        config.SetSnapshot(ROOT.RooArgSet(poi))
    statistic = ROOT.RooStats.ProfileLikelihoodTestStat(signal.GetPdf())
    statistic.SetOneSidedDiscovery(True)
    statistic.SetPrintLevel(-1)
    calculator = ROOT.RooStats.FrequentistCalculator(workspace["obsData"], signal, background)
    sampler = calculator.GetTestStatSampler()
    sampler.SetTestStatistic(statistic)
    sampler.SetGenerateBinned(True)

    def run(toys):
        calculator.SetToys(toys, 0)
        start = time.process_time()
        result = calculator.GetHypoTest()
        assert result.GetNullDistribution().GetSize() == toys
        return time.process_time() - start

    run(1)  # compiles what ROOT needs
    one = run(1)
    toys = max(round(3 * budget / one), 4)
    return toys, (run(toys + 1) - one) / toys


if __name__ == "__main__":
    print(json.dumps(time_roots_toys(sys.argv[1], float(sys.argv[2]))))
