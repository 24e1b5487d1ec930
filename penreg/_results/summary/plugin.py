"""A fit in the plug-in format of the maketables package."""

from typing import Any

import pandas as pd

from penreg._matrices.sets import Windows
from penreg._report.table import label
from penreg._results.estimates import Estimates
from penreg._results.summary import choosing, notes

# Attributes by maketables' keys. It prints a key that it does not know as the label.
_ALWAYS = {"N": "nobs"} | {k: k for k in ("edf", "df_model", "df_resid", "deviance")}
_LIKELIHOOD = {"ll": "llf", "aic": "aic", "bic": "bic"}
_GAUSSIAN = {"r2": "rsquared", "adj_r2": "rsquared_adj"}
_EXPLAINED = "Deviance explained"


class TableColumn:
    """A fit's column in ``maketables.ETable``.

    maketables takes whatever has params, bse and pvalues for a statsmodels fit before
    it looks for these hooks, so it would never see them on the results themselves.
    """

    def __init__(self, res: Estimates[object]) -> None:
        self._res, self._record = res, res._record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        res, which = self._res, self._record.ordinary_columns
        keys = ["b", "se", "t", "p", "ci95l", "ci95u", "ci90l", "ci90u"]
        if not len(which):
            return pd.DataFrame(columns=keys, dtype=object)
        tests = [res.params, res.bse, res.tvalues, res.pvalues]
        frame = pd.concat([*tests, res.conf_int(0.05), res.conf_int(0.1)], axis=1)
        frame = frame.iloc[which].set_axis(keys, axis=1)
        return frame.set_axis([*map(label, frame.index)])

    @property
    def __maketables_depvar__(self) -> str:
        return label(self._record.sample.endog_name)

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(notes.absorbed(self._record))

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        record, by = self._record, None
        if record.by_sets:
            sample, name = record.sample, None
            if record.data.in_memory and sample.design.text:
                name = sample.design.recipe(sample).get("groups")
            by = label(name) if isinstance(name, str) else notes.sets_name(record)
        return {"vcov_type": notes.covariance_name(record), "clustervar": by}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        explained = "r2" if self._record.family is None else _EXPLAINED
        edf = [] if choosing.unpenalized(self._record) else ["edf"]
        return ["se_type", "N", explained, *edf]

    def __maketables_stat__(self, key: str) -> Any:
        record, family = self._record, self._record.family
        if key == "se_type":
            # maketables' own "by: state" would not tell the jackknife from CR1.
            return " by ".join(filter(None, self.__maketables_vcov_info__.values()))
        if key == "n_clusters":
            grouped = record.by_sets and not isinstance(record.data.sets, Windows)
            return len(record.data.sets or ()) if grouped else None
        known = _ALWAYS | (_GAUSSIAN if family is None else {_EXPLAINED: "rsquared"})
        if family is None or family.has_likelihood:
            known |= _LIKELIHOOD
        return getattr(self._res, known[key]) if key in known else None
