"""The equipment in service, per unit and in radians, as frozen records of arrays.

Each record keeps `row`, the 0-based row of each entry in the input's table. Buses and branches also
keep those rows themselves as `table`, from which components take the case's own numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np

from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, DcLine, Gen

__all__ = ["Branches", "Buses", "UnitKind", "Units"]

# MATPOWER reads a rating of this many MVA or more as no limit.
UNLIMITED_MVA = 1e10


@dataclass(frozen=True, eq=False)
class _Table:
    row: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: np.ndarray) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Buses(_Table):
    """`load` is a complex power and `shunt` an admittance; `vm` and `va` are the file's voltage."""

    table: np.ndarray
    id: np.ndarray
    load: np.ndarray
    shunt: np.ndarray
    vmin: np.ndarray
    vmax: np.ndarray
    vm: np.ndarray
    va: np.ndarray
    is_reference: np.ndarray

    @staticmethod
    def of(network: Network) -> Buses:
        row = np.flatnonzero(network.bus[:, Bus.BUS_TYPE] != BusType.NONE)
        bus = network.bus[row].T
        return Buses(
            row=row,
            table=bus.T,
            id=bus[Bus.BUS_I].astype(np.int64),
            load=(bus[Bus.PD] + 1j * bus[Bus.QD]) / network.base_mva,
            shunt=(bus[Bus.GS] + 1j * bus[Bus.BS]) / network.base_mva,
            vmin=np.maximum(bus[Bus.VMIN], 0),
            vmax=bus[Bus.VMAX],
            vm=_start(bus[Bus.VM]),
            va=np.radians(_start(bus[Bus.VA])),
            is_reference=bus[Bus.BUS_TYPE] == BusType.REF,
        )

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The index of each bus number; -1 where that bus is not in service."""
        order = np.argsort(self.id)
        index = order[np.minimum(np.searchsorted(self.id[order], ids), len(self) - 1)]
        return np.where(self.id[index] == ids, index, -1)

    def total(self, bus: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum at each bus of values that stand at the indices `bus`."""
        result = np.zeros(len(self), np.result_type(values, float))
        np.add.at(result, bus, values)
        return result


@dataclass(frozen=True, eq=False)
class Branches(_Table):
    """Pi circuits behind an ideal transformer of complex `ratio` at the from end.

    `ends` holds bus indices and `ids` the input's bus numbers, both of shape (branches, 2).
    `rating` is infinite, and the angle limits are -pi and pi, where there is no limit. A network
    whose ratings limit current has `max_current` at each end, shape (branches, 2), and no `rating`.
    That is its rating times `current_scale`, which is 1 unless transformers were merged.
    """

    table: np.ndarray
    ends: np.ndarray
    ids: np.ndarray
    impedance: np.ndarray
    charging: np.ndarray
    ratio: np.ndarray
    rating: np.ndarray
    max_current: np.ndarray
    current_scale: np.ndarray
    angmin: np.ndarray
    angmax: np.ndarray

    @staticmethod
    def of(network: Network, buses: Buses) -> Branches:
        ends = buses.find(network.branch[:, [Branch.F_BUS, Branch.T_BUS]])
        row = np.flatnonzero((network.branch[:, Branch.BR_STATUS] != 0) & (ends >= 0).all(axis=1))
        branch = network.branch[row].T
        tap, rate = branch[Branch.TAP], branch[Branch.RATE_A]
        angmin, angmax = np.radians(angle_limits(branch.T))
        limit = np.where((rate == 0) | (rate >= UNLIMITED_MVA), np.inf, rate / network.base_mva)
        max_current = np.where(network.current_limits, np.column_stack([limit, limit]), np.inf)
        for each, end in network.origin.unrated_ends.items() if network.origin else ():
            max_current[row == each, end] = np.inf
        return Branches(
            row=row,
            table=branch.T,
            ends=ends[row],
            ids=buses.id[ends[row]],
            impedance=branch[Branch.BR_R] + 1j * branch[Branch.BR_X],
            charging=branch[Branch.BR_B],
            ratio=np.where(tap == 0, 1, tap) * np.exp(1j * np.radians(branch[Branch.SHIFT])),
            rating=np.where(network.current_limits, np.inf, limit),
            max_current=max_current,
            current_scale=np.ones((len(row), 2)),
            angmin=angmin,
            angmax=angmax,
        )

    @property
    def from_bus(self) -> np.ndarray:
        return self.ends[:, 0]

    @property
    def to_bus(self) -> np.ndarray:
        return self.ends[:, 1]

    @property
    def has_angle_limit(self) -> np.ndarray:
        return self.angmax - self.angmin < 2 * np.pi

    def angle_offsets(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far around the circle each angle is from the middle of its range, and may be."""
        middle, half = (self.angmax + self.angmin) / 2, (self.angmax - self.angmin) / 2
        return np.angle(np.exp(1j * (angles - middle))), half

    def angles(self, voltage: np.ndarray) -> np.ndarray:
        """The angle of the from end less that of the to end, between -pi and pi."""
        return np.angle(voltage[self.from_bus] * voltage[self.to_bus].conj())

    def labels(self, suffix: str = "") -> list[str]:
        named = zip(self.row.tolist(), self.ids.tolist(), strict=True)
        return [f"branch {row + 1} ({start}-{end}){suffix}" for row, (start, end) in named]


class UnitKind(IntEnum):
    GENERATOR = 0
    DC_FROM = 1
    DC_TO = 2


@dataclass(frozen=True, eq=False)
class Units(_Table):
    """Whatever injects a chosen power: generators, then from ends and to ends of DC lines.

    `start` is the file's complex output. Costs, couplings, `lower` and `upper` number the
    *outputs*: the P of every unit, then the Q of every unit.
    """

    kind: np.ndarray
    bus: np.ndarray
    pmin: np.ndarray
    pmax: np.ndarray
    qmin: np.ndarray
    qmax: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(network: Network, buses: Buses, dclines: bool) -> Units:
        gen = network.gen.T
        on = (gen[Gen.GEN_STATUS] > 0) & (buses.find(gen[Gen.GEN_BUS]) >= 0)
        columns = [Gen.GEN_BUS, Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX, Gen.PG, Gen.QG]
        rows, parts = [np.flatnonzero(on)], [gen[columns][:, on]]
        if dclines and network.dcline is not None:
            live = live_dclines(network, buses)
            rows += [live, live]
            parts += _dc_ends(network.dcline[live].T)
        table = np.concatenate(parts, axis=1)
        pmin, pmax, qmin, qmax = table[1:5] / network.base_mva
        p, q = _start(table[5:]) / network.base_mva
        kind = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        bus = buses.find(table[0])
        return Units(np.concatenate(rows), kind, bus, pmin, pmax, qmin, qmax, p + 1j * q)

    @property
    def lower(self) -> np.ndarray:
        return np.concatenate([self.pmin, self.qmin])

    @property
    def upper(self) -> np.ndarray:
        return np.concatenate([self.pmax, self.qmax])

    def labels(self, suffix: str = "") -> list[str]:
        forms = ("gen {}", "dcline {} from end", "dcline {} to end")
        named = zip(self.kind.tolist(), self.row.tolist(), strict=True)
        return [forms[kind].format(row + 1) + suffix for kind, row in named]

    def output_labels(self) -> list[str]:
        return self.labels(" P") + self.labels(" Q")


def angle_limits(branch: np.ndarray) -> np.ndarray:
    """The ends, in degrees, of the arc that each row of a branch table allows: (2, rows).

    An arc may pass 180 degrees. A limit of a whole turn or more is none, and the arc then ends
    half a turn from the phase shift; or from the other limit, if that lies beyond.
    """
    low, high, shift = branch[:, Branch.ANGMIN], branch[:, Branch.ANGMAX], branch[:, Branch.SHIFT]
    first = np.where(high < shift - 180, high, shift) - 180
    last = np.where(low > shift + 180, low, shift) + 180
    free = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
    low, high = np.where(low <= -360, first, low), np.where(high >= 360, last, high)
    return np.where(free | ~(high - low < 360), [[-180.0], [180.0]], [low, high])


def live_dclines(network: Network, buses: Buses) -> np.ndarray:
    """The rows of the DC lines in service."""
    if network.dcline is None:
        return np.zeros(0, int)
    ends = buses.find(network.dcline[:, [DcLine.F_BUS, DcLine.T_BUS]])
    return np.flatnonzero((network.dcline[:, DcLine.BR_STATUS] > 0) & (ends >= 0).all(axis=1))


def _start(values: np.ndarray) -> np.ndarray:
    """A file's operating point is only a start, so it need not hold numbers."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def dc_limits(dcline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the from ends and the to ends of DC lines may inject, each of shape (4, lines).

    The rows are the least and the largest P, then Q. As in MATPOWER, a limit on P holds where the
    power enters the line.
    """
    line = dcline.T
    low = line[DcLine.PMIN]
    high = line[DcLine.PMAX]
    at_from = np.where(high >= 0, -high, -np.inf), np.where(low >= 0, -low, np.inf)
    at_to = np.where(low < 0, low, -np.inf), np.where(high < 0, high, np.inf)
    return (
        np.array([*at_from, line[DcLine.QMINF], line[DcLine.QMAXF]]),
        np.array([*at_to, line[DcLine.QMINT], line[DcLine.QMAXT]]),
    )


def _dc_ends(line: np.ndarray) -> list[np.ndarray]:
    """For both ends of DC lines: the bus, the four limits, and the file's P and Q."""
    sent, q_from, q_to = _start(line[[DcLine.PF, DcLine.QF, DcLine.QT]])
    received = sent - line[DcLine.LOSS0] - line[DcLine.LOSS1] * sent
    at_from, at_to = dc_limits(line.T)
    return [
        np.array([line[DcLine.F_BUS], *at_from, -sent, q_from]),
        np.array([line[DcLine.T_BUS], *at_to, received, q_to]),
    ]
