"""Bringing what an earlier format stored up to the current one."""

from typing import Any

FORMAT = 2


def upgrade(state: dict[str, Any], version: int) -> dict[str, Any]:
    return _from_1(state) if version == 1 else state


def _from_1(state: dict[str, Any]) -> dict[str, Any]:
    sample = state["sample"]
    if "formula" in sample:
        # Its formula keeps the meaning that it had when it was fitted.
        sample.update(dialect=1, native={}, norms=sample.pop("check"))
    if "fit" in state:
        state["fit"]["alpha"] = None
    return state
