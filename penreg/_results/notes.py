"""The sentences beneath a summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from penreg._checks import listing
from penreg._design import families
from penreg._diagnostics import flags
from penreg._report.table import label
from penreg._results.state import State
from penreg._solvers.dense import DenseFit
from penreg._solvers.glm import WorkingFit

if TYPE_CHECKING:
    from penreg._results.base import Results

METHODS = {
    "given": "the user",
    "edf": "the given edf",
    "extent": "the given extent",
    "factors": "the given factors",
    "gcv": "GCV",
    "loocv": "leave-one-out",
    "reml": "REML",
    "ml": "maximum likelihood",
    "2/p": "the 2/p rule",
}
# Up to this many rows times axes, choosing lam without each row is quick.
_QUICK = 200_000


def family_name(state: State) -> str:
    plain = families.describe(state.family)
    return f"{plain['name']} ({plain['link'].lower()})"


def cutoffs(state: State, names: Sequence[str]) -> str:
    cases, limit = state.cases, flags.cutoffs(state.cases, "eubank-gunst")
    low, high = flags.typical_limits(cases, "fvaratio", "eubank-gunst")
    t = flags.typical_limits(cases, "student_resid", "eubank-gunst")[1]
    # Enough places to show how far from 1 the limits of FVARATIO lie.
    places = int(np.clip(2 - np.log10(1 - low), 2, 12))
    texts = {
        "hat_diag": f"leverage > {limit['hat_diag']:.3g}",
        "student_resid": f"|t| > about {t:.3g}",
        "dffits": f"|DFFITS| > {limit['dffits']:.3g}",
        "cooks_d": f"Cook > {limit['cooks_d']:.3g}",
        "fvaratio": f"FVARATIO outside about {low:.{places}f} to {high:.{places}f}",
    }
    return ", ".join(texts[name] for name in names) + "."


def unconverged(state: State) -> str:
    fit, said = state.fit, []
    if isinstance(fit, WorkingFit) and not fit.solution.converged:
        said.append("The fit did not converge.")
        if fit.likelihood.can_separate:
            said.append(
                "The data may be separated: a term, such as a level without events, "
                "predicts some rows perfectly. Penalize it more, or remove it."
            )
        if type(state.family.link).__name__ != "Logit" and (
            fit.likelihood.has_units or families.is_binomial(state.family)
        ):
            said.append("The log or logit link may be steadier than this one.")
    if not state.choice.converged:
        said.append("The search for lam did not converge, so lam may not be the best.")
    return " ".join(said)


def cautions(res: "Results") -> list[str]:
    state, cases, sample = res._state, res._state.cases, res._state.sample
    found = list(state.model._notes(state))
    if not cases.exact:
        found.append(
            "Deletion statistics and the jackknife are one-step approximations, not "
            "exact. delete() refits exactly."
        )
    if not res.converged:
        found.append(unconverged(state))
    if families.is_binomial(state.family) and state.choice.method == "gcv":
        found.append("GCV often penalizes a binomial fit too little; REML is steadier.")
    if state.fit.edf < state.fit.problem.rank - 1e-6 and not state.model._is_spline:
        found.append("Under a penalty, tests and intervals are approximate, given lam.")
    if state.choice.edge:
        which = "lam is" if np.size(state.choice.lam) == 1 else "At least one lam is"
        found.append(
            f"{which} at the upper end of its range: only the unpenalized part is left."
            if state.choice.edge > 0
            else f"{which} at the lower end of its range: the penalty has no effect."
        )
    if state.fit.df_resid < 1:
        found.append(
            "The fit nearly interpolates the data, so its scale and intervals mean "
            "little. Try lam='reml' or a larger lam."
        )
    if cases.perfect:
        found.append(
            "The fit is perfect, so statistics that divide by its scale are nan."
        )
    if len(cases.lone):
        rows = listing([label(v) for v in state.labels.of(cases.lone[:9])])
        found.append(
            f"Rows {rows} have leverage 1, so some statistics do not exist (nan)."
        )
    if not state.labels.all_active:
        found.append(
            f"Rows with zero weight, not counted: {state.labels.n - cases.n:,}."
        )
    if sample.design.dates:
        names = listing([label(name) for name in sample.design.dates])
        found.append(f"Dates in {names} are time in days since 1970-01-01.")
    if sample.event is not None:
        found.append(f"The model is for the probability of {label(sample.event)!r}.")
    return found + _fragile_lam(res)


def _fragile_lam(res: "Results") -> list[str]:
    state, influence, problem = res._state, res._influence, res._state.fit.problem
    width = problem.rank if isinstance(state.fit, DenseFit) else 40
    spare = problem.n >= problem.null_dim + 2 and not state.cases.perfect
    if not (influence._has_closed_form and spare and problem.n * width <= _QUICK):
        return []
    edf = influence._rechosen.edf
    row = int(np.abs(edf - res.edf).argmax())
    if abs(edf[row] - res.edf) <= max(1.5, 0.2 * res.edf):
        return []
    name = label(state.labels.of(np.array([row]))[0])
    return [
        f"Warning: lam rests on single rows. Without row {name} the chosen edf moves "
        f"from {res.edf:.3g} to {edf[row]:.3g}. See get_influence().smoothing()."
    ]
