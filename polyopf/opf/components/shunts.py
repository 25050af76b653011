"""The shunts of buses: fixed, or with a susceptance that is chosen."""

import numpy as np

from polyopf.opf.components.settings import add_setting, ends_of
from polyopf.opf.components.state import State
from polyopf.opf.network.columns import Bus


def shunts(state: State) -> None:
    """A shunt `GS + j BS` takes the power `(GS - j BS) |V|^2`."""
    grid = state.grid
    count = len(grid.buses)
    gs, bs = state.per_unit(grid.buses.table[:, [Bus.GS, Bus.BS]].T)
    is_chosen = np.isin(grid.buses.row, list(grid.controls.bs))
    bs[is_chosen] *= 0
    state.to_shunts = state.level * state.complex(gs, -bs)
    if not is_chosen.any():
        return
    chosen = np.flatnonzero(is_chosen)
    elements = state.buses[chosen]
    unit = state.per_unit([1])[0]
    susceptance = add_setting(state, elements, "bs") * unit
    least, most = state.voltage_limits(chosen)
    level = state.define(elements, "shunt level", state.level[chosen], least**2, most**2)
    supplied = susceptance * level
    # A relaxation does not know by itself that the product lies between these.
    low, high = ends_of(state, grid.controls.bs, elements.rows) * unit
    state.implied(elements, "shunt above", supplied - level * low)
    state.implied(elements, "shunt below", level * high - supplied)
    state.to_shunts -= (supplied * 1j).summed(chosen, count)
    state.settings["bs"] = chosen, susceptance
