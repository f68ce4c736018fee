"""Trees: expressions, branches read in steps, and the histograms that they fill."""
