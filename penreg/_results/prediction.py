"""What ``results.get_prediction`` returns."""

from penreg._results.caching import makes_view
from penreg._results.intervals import Intervals
from penreg._results.overturn import Overturn, of_prediction
from penreg._types import ByRow


class Prediction(Intervals):
    """Fitted means and their uncertainty, from ``results.get_prediction``."""

    @makes_view
    def overturn(
        self,
        change: str = "sign",
        *,
        value: float = 0.0,
        alpha: float = 0.05,
        groups: ByRow | None = None,
        max_size: int | None = None,
    ) -> Overturn:
        """:meth:`Results.overturn` for a prediction at one row.

        `value` is on the scale of the response.

        Returns
        -------
        Overturn
        """
        target = of_prediction(self._record, self._rows, value)
        return Overturn(self._record, target, change, alpha, groups, max_size)
