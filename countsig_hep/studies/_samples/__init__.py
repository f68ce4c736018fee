"""From sources to yields with uncertainties, which the studies of histograms share."""
