"""The fits that are checked against mgcv's scat(). Run, it stores mgcv's values."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import penreg

STORED = Path(__file__).with_name("scaled_t.csv")


def heavy(n=300, nu=4, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    d["g"] = np.arange(n) % 25
    d["mean"] = 5 + np.sin(6 * d.x) + 0.3 * d.z
    return d.assign(y=d["mean"] + 0.3 * rng.standard_t(nu, n))


def models():
    load, robust = penreg.datasets.load, {"family": "t"}
    mixed = heavy().eval("y = y + sin(7 * g) / 2")
    return {
        "heavy": penreg.gam("y ~ s(x) + z", heavy(), **robust),
        "mixed": penreg.gam("y ~ s(x) + z + s(g, bs='re')", mixed, **robust),
        "log": penreg.gam("y ~ s(x) + z", heavy(), link="log", **robust),
        "ozone": penreg.gam(
            "ozone ~ s(wind) + s(temperature)", load("ozone"), **robust
        ),
        "mcycle": penreg.gam("accel ~ s(times, k=20)", load("mcycle"), **robust),
    }


SCRIPT = """
suppressMessages(library(mgcv))
read <- function(name) as.matrix(read.csv(paste0(name, ".csv")))
X <- read("x"); y <- read("y")[, 1]; P <- read("penalties")
S <- lapply(seq_len(nrow(P)), function(k) diag(P[k, ]))
family <- scat(link = commandArgs(TRUE)[1])
fit <- gam(y ~ X - 1, family = family, paraPen = list(X = S), method = "REML")
found <- predict(fit, type = "response", se.fit = TRUE)
theta <- fit$family$getTheta(TRUE)
out <- data.frame(mean = found$fit, se = found$se.fit, nu = theta[1], sigma = theta[2])
write.csv(signif(out[seq(1, length(y), 5), ], 7), "out.csv", row.names = FALSE)
"""

if __name__ == "__main__":
    found = {}
    for name, m in models().items():
        with tempfile.TemporaryDirectory() as folder:
            for part, v in {
                "x": m.exog,
                "y": m.endog,
                "penalties": m.penalties,
            }.items():
                pd.DataFrame(v).to_csv(f"{folder}/{part}.csv", index=False)
            Path(folder, "fit.R").write_text(SCRIPT)
            link = "log" if name == "log" else "identity"
            subprocess.run(["Rscript", "fit.R", link], cwd=folder, check=True)
            found[name] = pd.read_csv(f"{folder}/out.csv")
    pd.concat(found, names=["case", "row"]).droplevel(1).to_csv(STORED)
