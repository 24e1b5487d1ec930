"""What a saved model holds."""

from collections.abc import Mapping
from typing import Any

from penreg._dask.observations import DaskObservations
from penreg._data.sample import Sample
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._solvers.observations import Observations


def stored(
    kind: str,
    sample: Sample,
    data: Observations,
    family: Family | None,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """The values from which a model is made again."""
    if isinstance(data, DaskObservations):
        recipe = {**data.sample.recipe(), "moments": data.moments.saved()}
    else:
        recipe = sample.design.recipe(sample)
    return {
        "model": kind,
        "sample": recipe,
        "family": family and families.describe(family),
        "options": options,
    }
