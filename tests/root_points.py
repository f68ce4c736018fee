"""Our -ln L at points that are given by ROOT's names of the parameters."""

import numpy as np

from countsig_hep.io.histfactory._bin_factors import collect_bin_factors


def delta_nll(workspace, description, points):
    """-ln L at each point, less that at the stored values. The `description` orders the bins."""
    pdf = workspace.model()
    data = workspace.data(pdf)
    places = {name: pdf.config.par_slice(name).start for name in pdf.config.par_order}
    if "lumi" in places:
        places["Lumi"] = places["lumi"]
    for names, factors in collect_bin_factors(description).items():
        first = pdf.config.par_slice(factors.name).start
        places |= {name: first + i for i, name in enumerate(names)}

    def nll(point):
        theta = np.array(pdf.config.suggested_init())
        for name, value in point.items():
            theta[places[name]] = value
        return -pdf.logpdf(theta, data)[0]

    stored = nll({})
    return np.array([nll(point) - stored for point in points])
