"""Draws the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import penreg

gnp, mcycle = map(penreg.datasets.load, ("gnp", "mcycle"))
fig, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
penreg.ridge("log(GNP) ~ .", gnp).fit(0.08).get_influence().plot_influence(left)
spline = penreg.smoothing_spline("accel ~ times", mcycle)
spline.fit(cov_type="jackknife-bias").plot_fit(ax=right)
fig.savefig(Path(__file__).with_suffix(".png"), dpi=90, metadata={"Software": None})
