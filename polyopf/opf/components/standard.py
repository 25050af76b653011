"""The components that every case has."""

from collections.abc import Sequence

from polyopf.opf.components.angles import angle_limits, reference_angles, reference_differences
from polyopf.opf.components.branch_flow import switches
from polyopf.opf.components.branches import branches
from polyopf.opf.components.buses import power_balance, voltage_limits
from polyopf.opf.components.dc_lines import dc_lines
from polyopf.opf.components.generators import generators
from polyopf.opf.components.radiality import radiality
from polyopf.opf.components.shunts import shunts
from polyopf.opf.components.state import Component, State

STANDARD: list[Component] = [
    voltage_limits,
    generators,
    dc_lines,
    shunts,
    switches,
    branches,
    angle_limits,
    reference_differences,
]
"""They run in this order."""


def build(state: State, added: Sequence[Component] = ()) -> State:
    """Run the standard components on an empty state, then the added ones, then the balance."""
    for component in (*STANDARD, *added, power_balance):
        component(state)
    if state.grid.controls.radial:
        radiality(state)
    if state.needs_reference:
        reference_angles(state)
    return state
