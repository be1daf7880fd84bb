"""Moved to `outputs`."""

from flexenv.agents.networks.outputs.rationing import CONTROLS, Rationing

__all__ = ["CONTROLS", "Rationing"]
