"""The elastic problem: the power flow equations hold, and limits give at a price.

    minimize    the sum of weight * slack
    subject to  power balance, and each limit widened by its slack, with 0 <= slack <= room

A sum of absolute values is least where few of them are not zero.
"""

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Kind, Polynomials, ProblemBuilder
from polyopf.opf.diagnosis.limits import LOADS, OUTPUT_LIMITS, Key, Slacks, capability_curves
from polyopf.opf.formulation.angles import limit_angles
from polyopf.opf.formulation.physics import Powers, squared_currents
from polyopf.opf.formulation.pools import balances
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.network import Network

# An upper voltage limit gives by at most this share. It keeps the iterates bounded.
_MOST_OVERVOLTAGE = 0.5
# A slack's variable is what it costs at this price, so that Ipopt's first barrier is small beside
# the objective. That halves the iterations on large networks.
_PRICE = 100.0


class Elastic:
    """The problem for one choice of slacks, and a start at a dispatch and the load that it sheds.

    With `flows` it has a variable for each flow: slower, but surer on a large network.
    """

    def __init__(
        self,
        network: Network,
        grid: Grid,
        slacks: Slacks,
        start: tuple[Dispatch, np.ndarray],
        flows: bool = False,
    ) -> None:
        self._grid, self._slacks, self._builder = grid, slacks, ProblemBuilder()
        self._start, self._careful = np.zeros(0, complex), flows
        dispatch, shed = start
        voltage, powers = self._voltages(dispatch.voltage), Powers.of(grid)
        self._outputs, self._shed = self._units(dispatch.outputs), self._loads(shed)
        ends, injection = [powers.at_from, powers.at_to], powers.injection
        if flows:
            ends = [self._named(end) for end in ends]
            sent = Polynomials.concatenate(ends).summed(grid.branches.ends.T.ravel(), voltage.count)
            injection = sent + powers.shunts
        drawn = injection + grid.buses.load - self._shed
        generation = self._outputs.summed(balances(grid), 2 * voltage.count)
        self._zero(Polynomials.concatenate([drawn.real, drawn.imag]) - generation)
        self._couple(network)
        self._limit_flows(ends)
        self._limit_angles(voltage)

    def solve(self, near: bool, deadline: Deadline) -> tuple[Dispatch, np.ndarray]:
        """The dispatch and the shed load at which Ipopt ends. They may be anything."""
        from polyopf.search.primal.ipopt import Ipopt  # CasADi is slow to import

        grid, solver = self._grid, Ipopt(self._builder.build(), True, self._careful)
        point = solver(self._start, near, deadline).point
        voltage = point[: len(grid.buses)]
        turn = grid.buses.va[grid.anchors] - np.angle(voltage[grid.anchors])
        p, q = self._outputs(point).real.reshape(2, -1)
        return Dispatch(voltage * np.exp(1j * turn)[grid.island], p + 1j * q), self._shed(point)

    def _variables(
        self,
        start: np.ndarray,
        lower: np.ndarray | float = -np.inf,
        upper: np.ndarray | float = np.inf,
        kind: Kind = Kind.REAL,
    ) -> Polynomials:
        names = [f"x{len(self._start) + k}" for k in range(len(start))]
        self._start = np.append(self._start, start)
        return self._builder.variables(names, kind, lower, upper)

    def _slack(
        self, key: Key, rows: np.ndarray, start: np.ndarray, scale: float = 1
    ) -> Polynomials:
        """How far each of these rows' limits gives, times `scale`; 0 for those without room."""
        room, weight = self._slacks.room[key][rows] * scale, self._slacks.weight[key][rows] / scale
        free = np.flatnonzero(room > 0)
        price = _PRICE * weight[free]
        paid = self._variables(np.clip(start, 0, room)[free] * price, 0, room[free] * price)
        self._builder.minimize(paid)
        return (paid * (1 / price)).summed(free, len(rows))

    def _zero(self, left: Polynomials) -> None:
        self._builder.zero(left, [""] * left.count)

    def _nonnegative(self, left: Polynomials) -> None:
        self._builder.nonnegative(left, [""] * left.count)

    def _named(self, power: Polynomials) -> Polynomials:
        """New variables that equal the parts of complex powers."""
        start = power(self._start)
        p, q = self._variables(start.real), self._variables(start.imag)
        self._zero(Polynomials.concatenate([power.real - p, power.imag - q]))
        return p + q * 1j

    def _voltages(self, start: np.ndarray) -> Polynomials:
        """Near a limit of 1 per unit, the square of a voltage moves twice as far as it does."""
        buses, squared = self._grid.buses, np.abs(start) ** 2
        falls, rises = (self._slacks.room["bus", name][buses.row] > 0 for name in ("VMIN", "VMAX"))
        lower, upper = buses.vmin * ~falls, buses.vmax * (1 + _MOST_OVERVOLTAGE * rises)
        voltage = self._variables(start, lower, upper, Kind.COMPLEX)
        at = np.flatnonzero(falls | rises)
        low, high = buses.vmin[at] ** 2, buses.vmax[at] ** 2
        level = (voltage[at] * voltage[at].conj()).real
        level += self._slack(("bus", "VMIN"), buses.row[at], low - squared[at], 2)
        level -= self._slack(("bus", "VMAX"), buses.row[at], squared[at] - high, 2)
        self._builder.between(level, low, high, [""] * len(at))
        return voltage

    def _units(self, start: np.ndarray) -> Polynomials:
        """Each output is a part within its limits, and what goes beyond them."""
        units = self._grid.units
        outputs = self._variables(
            np.clip(start, units.lower, units.upper), units.lower, units.upper
        )
        for key, kind, name in OUTPUT_LIMITS:
            limit, sign = getattr(units, name), 1 if name.endswith("max") else -1
            chosen = np.flatnonzero((units.kind == kind) & np.isfinite(limit))
            at = chosen + len(units) * (name[0] == "q")
            beyond = self._slack(key, units.row[chosen], sign * (start[at] - limit[chosen]))
            outputs += beyond.summed(at, outputs.count) * sign
        return outputs

    def _loads(self, start: np.ndarray) -> Polynomials:
        buses = self._grid.buses
        p, q = (
            self._slack(key, buses.row, np.abs(part(start))) * np.sign(part(buses.load))
            for key, part in zip(LOADS, (np.real, np.imag), strict=True)
        )
        return p + q * 1j

    def _couple(self, network: Network) -> None:
        couplings, units, outputs = self._grid.couplings, self._grid.units, self._outputs
        equal = couplings.lower == couplings.upper
        self._zero(outputs.combined(couplings.matrix)[equal] - couplings.lower[equal])
        for key, at, (a, b, c) in capability_curves(network, self._grid):
            excess = outputs[at] * a + outputs[at + len(units)] * b - c
            self._nonnegative(self._slack(key, units.row[at], excess(self._start).real) - excess)

    def _limit_flows(self, ends: list[Polynomials]) -> None:
        every = self._grid.branches
        limits = np.minimum(every.rating[:, None], every.max_current)
        rated = np.flatnonzero(np.isfinite(limits).any(axis=1))
        branches, limits = every[rated], limits[rated]
        flows = [end[rated] for end in ends]
        excess = np.abs([flow(self._start) for flow in flows]).T - limits
        slack = self._slack(("branch", "RATE_A"), branches.row, excess.max(axis=1))
        for end, flow in enumerate(flows):
            limit, by_power = slack + limits[:, end], np.isfinite(branches.rating)
            scale = (2 * limits[:, end]) ** -0.5  # the squares then differ as the flow does
            flow = (flow * scale)[by_power]
            self._builder.norm([flow.real, flow.imag], (limit * scale)[by_power], [""] * flow.count)
            if not by_power.all():
                spare = limit * limit - squared_currents(branches, end)
                self._nonnegative((spare * (0.5 / limits[:, end]))[~by_power])

    def _limit_angles(self, voltage: Polynomials) -> None:
        """Each side of a range is a half plane, so a range over 180 degrees is taken narrower."""
        grid, buses = self._grid, self._grid.buses
        limited = grid.branches[grid.branches.has_angle_limit]
        for column, sign, angles in (("ANGMIN", -1, limited.angmin), ("ANGMAX", 1, limited.angmax)):
            branches = limited[given := np.abs(angles) != np.pi]
            across = voltage[branches.from_bus] * voltage[branches.to_bus].conj()
            excess = (across * np.exp(-1j * angles[given])).imag * sign
            slack = self._slack(("branch", column), branches.row, excess(self._start).real)
            self._nonnegative(slack - excess)
        further = np.setdiff1d(np.flatnonzero(buses.is_reference), grid.anchors)
        anchor = grid.anchors[grid.island[further]]
        apart = buses.va[further] - buses.va[anchor]
        ends = voltage[further], voltage[anchor]
        limit_angles(self._builder, *ends, apart, apart, [""] * len(further))
