"""DC lines: each takes power at its from end, and delivers it less its losses at its to end."""

import numpy as np

from polyopf.opf.components.costs import Outputs, add_costs
from polyopf.opf.components.generators import add_outputs
from polyopf.opf.components.state import Elements, State
from polyopf.opf.grid.equipment import UnitKind, dc_limits
from polyopf.opf.network.columns import DcLine


def dc_lines(state: State) -> None:
    """The rows of the dcline table that the grid models. The from end injects `-PF`."""
    units = state.grid.units
    network = state.grid.network
    senders = np.flatnonzero(units.kind == UnitKind.DC_FROM)
    receivers = np.flatnonzero(units.kind == UnitKind.DC_TO)
    if network.dcline is None or not len(senders):
        return
    rows = units.row[senders]
    lines = Elements.of("dcline", rows, [f"dcline {row + 1}" for row in rows.tolist()])
    table = network.dcline[rows]
    at_from, at_to = dc_limits(table)
    from_columns = "PMAX", "PMIN", "QMINF", "QMAXF"
    to_columns = "PMIN", "PMAX", "QMINT", "QMAXT"
    taken, _ = add_outputs(state, senders, lines, "from end ", at_from, from_columns)
    delivered, _ = add_outputs(state, receivers, lines, "to end ", at_to, to_columns)

    kept = 1 - state.numbers(table[:, DcLine.LOSS1])
    losses = taken * kept + delivered + state.per_unit(table[:, DcLine.LOSS0])
    state.equal(lines, "losses", losses * (1 / (abs(kept) + 1)))
    if state.grid.objective == "cost" and network.dclinecost is not None:
        never = np.zeros(len(lines), bool)
        outputs = Outputs(lines, "from end P", taken, at_from[:2], state.running[senders], never)
        add_costs(state, outputs, network.dclinecost[rows], -1)
