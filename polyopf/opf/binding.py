"""The limits that a dispatch has reached."""

from typing import Any

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.check import currents, distributed_flows
from polyopf.opf.grid.equipment import UnitKind

# An interior-point method stops short of the limits that hold it; per unit or radians.
BINDING_DISTANCE = 1e-4

Rows = list[dict[str, Any]]


def binding_limits(grid: Grid, dispatch: Dispatch) -> Rows:
    """The limits that a dispatch has reached, leaving out equal limits, which always bind.

    Each has `element` (bus, gen, branch or dcline), its `row` counted from 1, a `label`, the name
    of the `limit`, and `value` and `bound` in its `unit`.
    """
    buses, branches, units, couplings = grid.buses, grid.branches, grid.units, grid.couplings
    at_from, at_to = distributed_flows(grid, dispatch)
    current = currents(grid, dispatch.voltage, at_from, at_to)
    offset, half = branches.angle_offsets(branches.angles(dispatch.voltage))
    angle = branches.angmin + half + offset
    # 180 degrees is where a range without a limit ends.
    angmin = np.where(branches.angmin > -np.pi, branches.angmin, -np.inf)
    angmax = np.where(branches.angmax < np.pi, branches.angmax, np.inf)

    kinds = ["gen" if kind == UnitKind.GENERATOR else "dcline" for kind in units.kind.tolist()]
    bus = ["bus"] * len(buses), buses.row, [f"bus {number}" for number in buses.id.tolist()]
    unit = kinds, units.row, units.labels()
    branch = ["branch"] * len(branches), branches.row, branches.labels()
    curve = ["gen"] * len(couplings.unit), units.row[couplings.unit], list(couplings.labels)
    coupled = couplings.matrix @ dispatch.outputs
    scales = {"pu": 1.0, "deg": 180 / np.pi} | dict.fromkeys(("MW", "MVAr", "MVA"), grid.base_mva)

    found = []
    for (elements, rows, labels), names, symbol, values, lower, upper in (
        (bus, ("vmin", "vmax"), "pu", np.abs(dispatch.voltage), buses.vmin, buses.vmax),
        (unit, ("pmin", "pmax"), "MW", dispatch.output.real, units.pmin, units.pmax),
        (unit, ("qmin", "qmax"), "MVAr", dispatch.output.imag, units.qmin, units.qmax),
        (curve, ("", "capability"), "MVA", coupled, couplings.lower, couplings.upper),
        (branch, ("", "flow_from"), "MVA", np.abs(at_from), -np.inf, branches.rating),
        (branch, ("", "flow_to"), "MVA", np.abs(at_to), -np.inf, branches.rating),
        (branch, ("", "current_from"), "pu", current[0], -np.inf, branches.max_current[:, 0]),
        (branch, ("", "current_to"), "pu", current[1], -np.inf, branches.max_current[:, 1]),
        (branch, ("angmin", "angmax"), "deg", angle, angmin, angmax),
    ):
        at_upper = upper - values < values - lower
        bound = np.where(at_upper, upper, lower)
        reached = np.minimum(upper - values, values - lower) <= BINDING_DISTANCE
        found += [
            {
                "element": elements[i],
                "row": int(rows[i]) + 1,
                "label": labels[i],
                "limit": names[int(at_upper[i])],
                "value": float(values[i] * scales[symbol]),
                "bound": float(bound[i] * scales[symbol]),
                "unit": symbol,
            }
            for i in np.flatnonzero(reached & (lower < upper)).tolist()
        ]
    return found
