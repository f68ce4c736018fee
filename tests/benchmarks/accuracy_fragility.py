"""The studies of fragile results and of symmetrising, for accuracy.py."""

import helpers
import numpy as np
from parallel import each

import countsig_hep as cs


def region_limits(row):
    data, pdf = helpers.atlas(f"regions/{row['workspace']}")
    default = cs.infer.upper_limit(data, pdf)
    toys = default.alternatives["toys"] if default.fragile else default.observed
    asymptotic = cs.infer.upper_limit(data, pdf, method="asymptotic").observed
    return np.array([asymptotic, toys, default.observed]) / row["s95_published"] - 1


def regions():
    """The distance of the observed limit from ATLAS's, in per cent."""
    rows = helpers.reference("regions")["regions"]
    distances = 100 * np.abs(each(region_limits, rows))
    few = np.array([row["n"] <= 10 for row in rows])
    for name, chosen in (("up to 10 events", few), ("more", ~few)):
        print(f"  {name}, {chosen.sum()} regions; asymptotic, toys, default:")
        for summary in (np.median, np.mean, np.max):
            print(f"    {summary.__name__} {summary(distances[chosen], axis=0).round(1)}")


def symmetrised():
    """The signed r of the symmetrised regions minus the reference; and 4-top, symmetrised."""
    differences = []
    for row in helpers.reference("regions")["regions"]:
        workspace = cs.symmetrise(helpers.atlas_spec(f"regions/{row['workspace']}"))
        r = cs.infer.discovery(*helpers.load(workspace), method="q0").r
        differences.append(r - row["r_symmetrised"])
    print(f"  the largest of {len(differences)}: {np.abs(differences).max():.4f}")
    four_top = helpers.load(cs.symmetrise(helpers.atlas_spec("4top")))
    found = cs.infer.discovery(*four_top, method="toys")
    print(f"  4-top: r {found.r:.2f}, r* {found.rstar:.2f}, {found.z:.2f} +- {found.z_error:.2f}")


STUDIES = (regions, symmetrised)
