"""Eubank and Gunst's Tables 2 and 3: least squares beside ridge, on the GNP data."""

import penreg

model = penreg.ridge("log(GNP) ~ .", penreg.datasets.load("gnp"))
fits = {"Least squares": model.fit(lam=0), "Ridge": model.fit(lam=0.08)}
print("The coefficients are their Table 3, and the influential rows their Table 2.\n")
print(penreg.compare(fits, scaled=True, top=11))
