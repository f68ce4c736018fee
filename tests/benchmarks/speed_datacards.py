"""How long a large datacard takes to read, and what its floor costs, for speed.py."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyhf
from helpers import published
from timing import report, seconds

import countsig_hep as cs


def write_card(path, channels, filled, processes=20, nuisances=500):
    """A counting card in which the share `filled` of the entries has an effect."""
    rng = np.random.default_rng(0)
    names = [f"ch{i}" for i in range(channels)]
    columns = channels * processes
    rows = [
        ["bin", *names],
        ["observation", *["100"] * channels],
        ["bin", *np.repeat(names, processes)],
        ["process", *[f"p{i}" for i in range(processes)] * channels],
        ["process", *[str(i) for i in range(processes)] * channels],
        ["rate", *(f"{x:.3f}" for x in rng.uniform(1, 10, columns))],
    ]
    for i in range(nuisances):
        pairs = zip(rng.uniform(0.9, 1.1, columns), rng.random(columns) < filled, strict=True)
        rows.append([f"syst{i}", "lnN", *(f"{x:.3f}" if used else "-" for x, used in pairs)])
    path.write_text("\n".join(map(" ".join, rows)))
    return path


def datacards():
    """50 channels, 20 processes and 500 nuisances; then ten times the channels."""
    with tempfile.TemporaryDirectory() as folder:
        for filled in (0.2, 1.0):
            card = write_card(Path(folder, "card.txt"), 50, filled)
            workspace = cs.read_datacard(card)
            ours, theirs = seconds(
                lambda card=card: cs.read_datacard(card),
                lambda workspace=workspace: pyhf.Workspace.model(workspace, validate=False),
                rounds=2,
            )
            what = f"reading a card with {filled:.0%} of its entries set, against pyhf's build"
            report(what, ours, theirs, "target: over 1")
        del workspace
        small, large = (write_card(Path(folder, f"{n}.txt"), n, 0.2) for n in (50, 500))
        times = seconds(lambda: cs.read_datacard(small), lambda: cs.read_datacard(large), rounds=2)
        report("50 channels against 500", *times, "target: about 10")


def floors():
    """The asymptotic limit of the real cards, with Combine's likelihood and with the plain one."""
    for name, mass in (("ttc_one_channel", None), ("ttc_three_channels", None), ("monoh_etau", 1)):
        workspace = cs.read_datacard(published(f"cms/{name}.txt"), mass=mass)
        plain = cs.io.sources.as_workspace(dict(workspace))

        def limit(source):
            model = source.model()
            return cs.infer.upper_limit(source.data(model), model, method="asymptotic")

        without, with_floor = seconds(partial(limit, plain), partial(limit, workspace), rounds=2)
        ratio = with_floor / without
        print(f"  {name}: {with_floor:.3g} s, {ratio:.2f} times the plain one's (target 3 at most)")
