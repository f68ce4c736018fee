"""The benchmarks of toy limits, intervals and global significances, for speed.py."""

import gzip
import json
import resource
from functools import partial
from unittest import mock

import cabinetry
import helpers
import numpy as np
import pyhf
from timing import once, report, seconds

import countsig_hep as cs


def regions():
    """A toy limit against a toy Z, and the default with and without its check for fragility."""
    times = {}
    for row in helpers.reference("regions")["regions"]:
        model = helpers.atlas(f"regions/{row['workspace']}")
        calls = [partial(x, *model) for x in (cs.infer.discovery, cs.infer.upper_limit)]
        checked = [once(call) for call in calls]
        with mock.patch("countsig_hep.infer._route.solve.check_fragility", return_value=None):
            times[row["workspace"]] = [*checked, *(once(call) for call in calls)]
    z, limit, bare_z, bare_limit = np.transpose(list(times.values()))
    print(f"  medians: Z {np.median(z):.2f} s, limit {np.median(limit):.2f} s")
    print(f"  limit over Z: {np.median(limit / z):.2f} in the median (target 4 at most)")
    print(
        f"  slowest limit: {list(times)[limit.argmax()]}, {limit.max() / np.median(limit):.1f} "
        f"times the median (target 15 at most)"
    )
    print(
        f"  the check adds {np.median(z / bare_z) - 1:.0%} to Z and "
        f"{np.median(limit / bare_limit) - 1:.0%} to a limit in the median (target 30% at most)"
    )


def intervals(*names):
    for name in names or ("region-samesign", "4top"):
        data, pdf = helpers.atlas(name)
        (ours,) = seconds(partial(cs.infer.interval, data, pdf, method="asymptotic"), rounds=3)
        interval, limit = (
            once(partial(x, data, pdf, method="toys"))
            for x in (cs.infer.interval, cs.infer.upper_limit)
        )
        print(f"  {name}, by toys: {interval:.3g} s, {interval / limit:.2f} limits (target 2)")
        peer = once(partial(cabinetry.fit.fit, pdf, data, minos=pdf.config.poi_name), at_most=60)
        report(f"{name}, the fit with its errors", ours, peer, "target 20")


def global_z():
    """The time that `global_significance=True` adds to a grid."""
    files = helpers.bump_hunt("strong")
    grid = partial(cs.studies.grid, *files, method="q0")
    best = grid(global_significance=True).global_significance.point
    background, patchset = (json.loads(file.read_text()) for file in files)
    model = helpers.load(pyhf.PatchSet(patchset).apply(background, best))
    both, plain, local = seconds(
        partial(grid, global_significance=True),
        grid,
        partial(cs.infer.discovery, *model, method="toys"),
        rounds=3,
    )
    print(
        f"  strong: {both:.3g} s with the grid, {both / local:.1f} times a toy Z; "
        f"{(both - plain) / local:.1f} times without the grid (target 20 at most)"
    )

    files = [helpers.published(f"atlas/1Lbb-{x}.json.gz") for x in ("background", "patchset")]
    ours = once(partial(cs.studies.grid, *files, method="q0", global_significance=True))
    print(f"  peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    background, patchset = (json.loads(gzip.decompress(file.read_bytes())) for file in files)
    patches = pyhf.PatchSet(patchset).patches
    some = patches[::30]
    models = [helpers.load(patch.apply(background)) for patch in some]
    test = partial(pyhf.infer.hypotest, 0.0, test_stat="q0")
    peer = len(patches) * np.mean([once(partial(test, *model)) for model in models])
    report(f"1Lbb, {len(patches)} points at first order, and the global Z", ours, peer, "target 1")
    default, first_order = (
        once(partial(cs.studies.grid, background, some, method=x)) for x in ("auto", "q0")
    )
    ours += (default - first_order) * len(patches) / len(some)
    report("the same with toys at every point, scaled from a few", ours, peer, "target 1")
