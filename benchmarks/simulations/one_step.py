"""How far one-step deletions are from refits, on the bundled data."""

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import penreg


def errors(res):
    one_step = res.get_influence().cooks_distance[0]
    exact = pd.Series({row: res.delete(row).cooks_distance for row in one_step.index})
    relative, worst = (one_step / exact - 1).abs(), exact.idxmax()
    top = [set(values.nlargest(5).index) for values in (one_step, exact)]
    return {
        "median error": f"{np.median(relative):.1%}",
        "largest error": f"{relative.max():.0%}",
        "worst row: refit": f"{exact[worst]:.3f}",
        "one step": f"{one_step[worst]:.3f}",
        "top 5 shared": len(top[0] & top[1]),
    }


if __name__ == "__main__":
    kyphosis, ozone = map(penreg.datasets.load, ("kyphosis", "ozone"))
    smooths, gamma = (
        "ozone ~ s(wind) + s(temperature)",
        families.Gamma(families.links.Log()),
    )
    models = {
        "binomial ridge": penreg.ridge("Kyphosis ~ .", kyphosis, family="binomial"),
        "binomial gam": penreg.gam(
            "Kyphosis ~ s(Age) + s(Start)", kyphosis, family="binomial"
        ),
        "Poisson ridge": penreg.ridge("ozone ~ .", ozone, family="poisson"),
        "gamma gam": penreg.gam(smooths, ozone, family=gamma),
    }
    print("Cook's distance by one step, against that by a refit")
    print(pd.DataFrame({k: errors(m.fit()) for k, m in models.items()}).T.to_string())
