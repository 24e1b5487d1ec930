"""Any statistic that has one value a row, found from its name."""

from collections.abc import Callable

import pandas as pd

from penreg._checks import one_of
from penreg._diagnostics import distances
from penreg._results.deletion import TABLE
from penreg._results.influence import Influence

SYNONYMS = {
    "leverage": "hat_diag",
    "hat_matrix_diag": "hat_diag",
    "cooks_distance": "cooks_d",
    "resid_studentized_internal": "standard_resid",
    "resid_studentized_external": "student_resid",
}
_KIM = ("welsch_kuh", "welsch", "modified_cook", "cook_fit", "cook_cov")
_OBENCHAIN = ("leverage_ratio", "vrr_standard_resid", "vrr_cooks_d")
_PROPERTIES = ("resid_press", "sigma2_not_obsi", "edf_not_obsi")


def statistic(influence: Influence, name: str) -> pd.Series:
    state = influence._state

    def obenchain(name: str) -> pd.Series:
        values = distances.obenchain(
            state.cases, state.least_squares(f"Obenchain's {name}")
        )
        return state.labels.series(values[name.removeprefix("vrr_")], name)

    def dfbetas(name: str) -> pd.Series:
        j = coefficients.index(name)
        values = state.cases.dfbetas(state.coefficients.part(slice(j, j + 1)))
        return state.labels.series(values[:, 0], name)

    names = [] if state.model._full_spline else state.model._param_index
    coefficients = [f"dfb_{name}" for name in names]
    makers: dict[str, Callable[[str], pd.Series]] = {
        **dict.fromkeys(TABLE, influence._column),
        **dict.fromkeys(_KIM, lambda name: influence.distances()[name]),
        **dict.fromkeys(_OBENCHAIN, obenchain),
        **dict.fromkeys(_PROPERTIES, lambda name: getattr(influence, name)),
        "estimating_residual_norms": lambda _: influence.estimating_residual_norms(),
        **dict.fromkeys(coefficients, dfbetas),
    }
    name = one_of("name", name, [*makers, *SYNONYMS])
    name = SYNONYMS.get(name, name)
    return makers[name](name).rename(name)
