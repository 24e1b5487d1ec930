"""The smoothing spline, as a state-space model."""
