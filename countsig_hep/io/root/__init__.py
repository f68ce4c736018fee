"""Yields from ROOT files and from other histograms, each as one checked histogram."""
