"""Bringing what an earlier format stored up to the current one."""

from typing import Any

FORMAT = 4


def upgrade(state: dict[str, Any], version: int) -> dict[str, Any]:
    for step in (_from_1, _from_2, _from_3)[version - 1 :]:
        state = step(state)
    return state


def _from_1(state: dict[str, Any]) -> dict[str, Any]:
    sample = state["sample"]
    if "formula" in sample:
        # Its formula keeps the meaning that it had when it was fitted.
        sample.update(dialect=1, native={}, norms=sample.pop("check"))
    if "fit" in state:
        state["fit"]["alpha"] = None
    return state


def _from_2(state: dict[str, Any]) -> dict[str, Any]:
    """The negative binomial's alpha becomes one of a family's named parameters."""
    if family := state["family"]:
        alpha = family.pop("alpha", 0.0)
        family["link_power"] = family.pop("power", None)
        family["name"] = "Quasi" * family.pop("quasi", False) + family["name"]
        negative = family["name"] == "NegativeBinomial"
        family["parameters"] = {"alpha": alpha} if negative else {}
    if "fit" in state:
        alpha = state["fit"].pop("alpha")
        state["fit"]["parameters"] = {} if alpha is None else {"alpha": alpha}
    return state


def _from_3(state: dict[str, Any]) -> dict[str, Any]:
    """Format 4 only adds the sample's "piped", which an older release would ignore."""
    return state
