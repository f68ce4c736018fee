"""A grid of signals: its inputs, the work on each point, its results and its contours."""
