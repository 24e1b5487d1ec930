"""How often 5% tests reject a true null, with few and uneven clusters."""

import numpy as np
import pandas as pd

import penreg

REPLICATES = 1_000
DESIGNS = {  # the clusters' sizes, and how many of the first are treated
    "50 even, 25 treated": ([10] * 50, 25),
    "10 even, 5 treated": ([30] * 10, 5),
    "10 uneven, 5 treated": ([145, 3, 35, 6, 14, 2, 60, 4, 22, 9], 5),
    "30 even, 3 treated": ([10] * 30, 3),
}
TYPES = ("HC1", "cluster", "jackknife")


def rejections(rng, sizes, treated):
    """The regressor is constant in a cluster, whose rows are correlated by 0.2."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = pd.DataFrame({"treated": (g < treated).astype(float)})
    y = 0.5 * rng.normal(size=len(sizes))[g] + rng.normal(size=len(g))
    model = penreg.ridge("y ~ treated", x.assign(y=y), groups=g)
    return [model.fit(0, cov_type=v).pvalues["treated"] < 0.05 for v in TYPES]


def main():
    rng = np.random.default_rng(0)
    rates = {
        name: np.mean([rejections(rng, *design) for _ in range(REPLICATES)], axis=0)
        for name, design in DESIGNS.items()
    }
    print(f"Rejections of a true null at 5%, in {REPLICATES:,} samples")
    print(pd.DataFrame(rates, TYPES).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
