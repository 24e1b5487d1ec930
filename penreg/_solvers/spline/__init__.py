"""The smoothing spline, as a state-space model."""

LANES = 16  # lams that one pass of the filter serves
