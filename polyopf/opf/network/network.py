"""A power network as its case gives it, and the changes that can be made to it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus, BusType, Cost, CostModel, Gen
from polyopf.opf.network.origin import Origin
from polyopf.opf.network.validation import as_table, check_extra, check_tables, errors_at

REQUIRED_TABLES = ("bus", "gen", "branch")
OPTIONAL_TABLES = ("gencost", "dcline", "dclinecost")

# Extra fields with one label for each row of a table; they grow with it.
_LABELS = {
    "bus": ("bus_name",),
    "gen": ("gen_name", "gentype", "genfuel"),
    "branch": ("branch_name",),
}

Buses = int | Iterable[int] | None


def _no_rows() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Read-only MATPOWER version 2 tables (MW, MVAr, degrees, per unit) in the input's rows.

    ``extra`` holds the case's other fields, ``source`` the path that messages name, and
    ``origin`` the way back to a converted source. With ``current_limits``, as in pandapower,
    ``RATE_A`` bounds the current at both ends, |I| <= RATE_A / base_mva, and not the power.
    With ``uses_dclines`` the DC lines are part of the problem, whatever the options say.

    Each change returns a new, checked network.
    Equipment is named by its buses; ``row``, ``circuit`` and ``unit`` count from 1, as messages do.
    """

    name: str = "network"
    base_mva: float = 100.0
    bus: np.ndarray = field(default_factory=_no_rows)
    gen: np.ndarray = field(default_factory=_no_rows)
    branch: np.ndarray = field(default_factory=_no_rows)
    gencost: np.ndarray | None = None
    dcline: np.ndarray | None = None
    dclinecost: np.ndarray | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    source: str | None = None
    origin: Origin | None = None
    current_limits: bool = False
    uses_dclines: bool = False

    def __post_init__(self) -> None:
        with errors_at(self.source or self.name):
            if not (isinstance(self.base_mva, Real) and 0 < self.base_mva < math.inf):
                raise InputError("baseMVA must be one positive number")
            tables = {name: as_table(name, getattr(self, name)) for name in REQUIRED_TABLES}
            for name in OPTIONAL_TABLES:
                given = getattr(self, name)
                if given is not None and len(table := as_table(name, given)):
                    tables[name] = table
            check_extra(self.extra)
            check_tables(tables)
        for name in REQUIRED_TABLES + OPTIONAL_TABLES:
            object.__setattr__(self, name, tables.get(name))
        object.__setattr__(self, "base_mva", float(self.base_mva))
        object.__setattr__(self, "extra", dict(self.extra))
        object.__setattr__(self, "warnings", tuple(self.warnings))

    def __repr__(self) -> str:
        counts = f"{len(self.bus)} buses, {len(self.gen)} generators, {len(self.branch)} branches"
        return f"<Network {self.name}: {counts}>"

    def __reduce__(self) -> tuple[type, tuple]:
        # Through the constructor, because unpickled arrays would be writable.
        return Network, tuple(getattr(self, each.name) for each in fields(self))

    def add_bus(
        self,
        bus: int,
        *,
        reference: bool = False,
        pd_mw: float = 0.0,
        qd_mvar: float = 0.0,
        gs_mw: float = 0.0,
        bs_mvar: float = 0.0,
        vmin_pu: float = 0.9,
        vmax_pu: float = 1.1,
        va_deg: float = 0.0,
        base_kv: float = 0.0,
    ) -> "Network":
        """Add bus number ``bus``. Each island needs a ``reference``, whose angle is ``va_deg``."""
        kind = BusType.REF if reference else BusType.PQ
        row = [bus, kind, pd_mw, qd_mvar, gs_mw, bs_mvar, 1, 1, va_deg, base_kv, 1]
        return self._append("bus", [*row, vmax_pu, vmin_pu])

    def add_generator(
        self,
        bus: int,
        *,
        pmax_mw: float,
        pmin_mw: float = 0.0,
        qmin_mvar: float = -math.inf,
        qmax_mvar: float = math.inf,
        cost: Sequence[float] | Sequence[tuple[float, float]] | None = None,
    ) -> "Network":
        """Add a generator. ``cost`` is as in ``set_cost``; all generators have one, or none."""
        at = self._bus_rows(bus)
        count = len(self.gen)
        gencost = self.gencost
        if cost is None and gencost is not None:
            raise self._error(f"the new generator at bus {bus} needs a cost, as the others have")
        if cost is not None and gencost is None and count:
            raise self._error("the other generators have no cost; give them one with set_cost")
        if cost is not None:
            old = _no_rows() if gencost is None else gencost
            free_reactive = [self._cost_row([0.0])] if len(old) > count else []
            gencost = _stack(old[:count], self._cost_row(cost), old[count:], *free_reactive)
        # A power flow on the saved case holds the voltage only at a PV bus.
        buses = self.bus.copy()
        buses[at[buses[at, Bus.BUS_TYPE] == BusType.PQ], Bus.BUS_TYPE] = BusType.PV
        row = [bus, 0, 0, qmax_mvar, qmin_mvar, 1, self.base_mva, 1, pmax_mw, pmin_mw]
        return self._append("gen", row, gencost=gencost, bus=buses)

    def add_branch(
        self,
        from_bus: int,
        to_bus: int,
        *,
        x_pu: float,
        r_pu: float = 0.0,
        b_pu: float = 0.0,
        rate_mva: float = 0.0,
        tap: float = 0.0,
        shift_deg: float = 0.0,
        angmin_deg: float = -360.0,
        angmax_deg: float = 360.0,
    ) -> "Network":
        """Add a line, or a transformer with its tap at ``from_bus``. A rating of 0 is no limit."""
        row = [from_bus, to_bus, r_pu, x_pu, b_pu, rate_mva, 0, 0, tap, shift_deg, 1]
        return self._append("branch", [*row, angmin_deg, angmax_deg])

    def scale_load(self, factor: float, bus: Buses = None) -> "Network":
        """Multiply the fixed active and reactive load at one bus, several, or all."""
        rows = self._bus_rows(bus)
        table = self.bus.copy()
        table[rows, Bus.PD : Bus.QD + 1] *= self._number(factor)
        return replace(self, bus=table)

    def set_load(
        self, bus: int, pd_mw: float | None = None, qd_mvar: float | None = None
    ) -> "Network":
        """Set the fixed load at a bus. Here and below, ``None`` keeps the present value."""
        return self._set("bus", self._bus_rows(bus), {Bus.PD: pd_mw, Bus.QD: qd_mvar})

    def set_voltage_limits(
        self, bus: Buses = None, *, vmin_pu: float | None = None, vmax_pu: float | None = None
    ) -> "Network":
        """Set the voltage limits of one bus, several, or all."""
        return self._set("bus", self._bus_rows(bus), {Bus.VMIN: vmin_pu, Bus.VMAX: vmax_pu})

    def set_generator_limits(
        self,
        bus: int,
        unit: int | None = None,
        *,
        pmin_mw: float | None = None,
        pmax_mw: float | None = None,
        qmin_mvar: float | None = None,
        qmax_mvar: float | None = None,
    ) -> "Network":
        """Set the limits of the generator at a bus; ``unit`` chooses among several."""
        limits = {Gen.PMIN: pmin_mw, Gen.PMAX: pmax_mw, Gen.QMIN: qmin_mvar, Gen.QMAX: qmax_mvar}
        return self._set("gen", self._gen_row(bus, unit), limits)

    def set_branch_limits(
        self,
        from_bus: int,
        to_bus: int,
        circuit: int | None = None,
        *,
        rate_mva: float | None = None,
        angmin_deg: float | None = None,
        angmax_deg: float | None = None,
    ) -> "Network":
        """Set a rating, and limits on Va(from_bus) - Va(to_bus) whichever way the row runs."""
        row = self._branch_row(from_bus, to_bus, circuit)
        low = angmin_deg
        high = angmax_deg
        rows = self._halves(row)
        sets_angles = low is not None or high is not None
        if len(rows) > 1 and sets_angles:
            raise self._error(
                f"branch row {row + 1} is half of a T circuit, so it has no angle limit"
            )
        if sets_angles and not self.branch[row, [Branch.ANGMIN, Branch.ANGMAX]].any():
            # Two zeros mean no limit, but the one left over would become a real limit.
            low = -360.0 if low is None else low
            high = 360.0 if high is None else high
        if self.branch[row, Branch.F_BUS] != from_bus:
            low, high = (None if angle is None else -self._number(angle) for angle in (high, low))
        limits = {Branch.RATE_A: rate_mva, Branch.ANGMIN: low, Branch.ANGMAX: high}
        return self._set("branch", rows, limits)

    def set_cost(
        self,
        bus: int,
        unit: int | None = None,
        *,
        cost: Sequence[float] | Sequence[tuple[float, float]],
    ) -> "Network":
        """Price a generator in $/h: coefficients of MW, highest power first, or (MW, $/h) points.

        In a network without costs, the other generators become free until they are given theirs.
        """
        row = self._gen_row(bus, unit)
        old = self.gencost
        if old is None:
            old = np.repeat(self._cost_row([0.0]), len(self.gen), axis=0)
        new = self._cost_row(cost)
        new[0, Cost.STARTUP : Cost.NCOST] = old[row, Cost.STARTUP : Cost.NCOST]
        return replace(self, gencost=_stack(old[:row], new, old[row + 1 :]))

    def take_out_branch(self, from_bus: int, to_bus: int, circuit: int | None = None) -> "Network":
        """Switch off the branch between two buses; ``circuit`` chooses among parallel ones."""
        return self.take_out_branch_row(self._branch_row(from_bus, to_bus, circuit) + 1)

    def take_out_branch_row(self, row: int) -> "Network":
        """Switch off the branch in this row of the table, counting from 1."""
        at = self._choose(np.arange(len(self.branch)), row, "row", "in the branch table")
        network = self._set("branch", halves := self._halves(at), {Branch.BR_STATUS: 0})
        if len(halves) > 1:
            middle = self._bus_rows(self.branch[halves[0], Branch.T_BUS])
            return network._set("bus", middle, {Bus.BUS_TYPE: BusType.NONE})
        if self.origin and self.branch[at, Branch.BR_STATUS]:
            # The shunts at its ends, such as iron losses, go out with it.
            ends = self.branch[at, [Branch.F_BUS, Branch.T_BUS]]
            for end, shunt in zip(ends, self.origin.shunts.get(at, ()), strict=False):
                rows = self._bus_rows(end)
                gs, bs = network.bus[rows[0], [Bus.GS, Bus.BS]]
                network = network._set(
                    "bus", rows, {Bus.GS: gs - shunt.real, Bus.BS: bs - shunt.imag}
                )
        return network

    def take_out_generator(self, bus: int, unit: int | None = None) -> "Network":
        """Switch off the generator at a bus; ``unit`` chooses among several."""
        return self.take_out_generator_row(self._gen_row(bus, unit) + 1)

    def take_out_generator_row(self, row: int) -> "Network":
        """Switch off the generator in this row of the table, counting from 1."""
        at = self._choose(np.arange(len(self.gen)), row, "row", "in the gen table")
        return self._set("gen", at, {Gen.GEN_STATUS: 0})

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.source or self.name}: {cause}")

    def _number(self, value: Any) -> float:
        if not isinstance(value, Real):
            raise self._error(f"expected a number, not {value!r}")
        return float(value)

    def _bus_rows(self, bus: Buses) -> np.ndarray:
        """The rows of one bus number, of several or, for None, of all."""
        numbers = self.bus[:, Bus.BUS_I]
        if bus is None:
            return np.arange(len(numbers))
        wanted = [self._number(each) for each in (bus if isinstance(bus, Iterable) else [bus])]
        if (unknown := np.setdiff1d(wanted, numbers)).size:
            raise self._error(f"there is no bus {unknown[0]:.16g}")
        return np.flatnonzero(np.isin(numbers, wanted))

    def _gen_row(self, bus: int, unit: int | None) -> int:
        rows = np.flatnonzero(self.gen[:, Gen.GEN_BUS] == self._number(bus))
        if not rows.size:
            raise self._error(f"there is no generator at bus {bus}")
        return self._choose(rows, unit, "unit", f"at bus {bus}")

    def _branch_row(self, from_bus: int, to_bus: int, circuit: int | None) -> int:
        """The row of a branch between two buses, whichever way it runs."""
        ends = self.branch[:, [Branch.F_BUS, Branch.T_BUS]]
        for first, second in self.origin.halves.items() if self.origin else ():
            ends[first, 1] = ends[second, int(ends[second, 0] == ends[first, 1])]
        ends.sort(axis=1)
        rows = np.flatnonzero((ends == sorted(map(self._number, (from_bus, to_bus)))).all(axis=1))
        if not rows.size:
            raise self._error(f"there is no branch between buses {from_bus} and {to_bus}")
        return self._choose(rows, circuit, "circuit", f"between buses {from_bus} and {to_bus}")

    def _halves(self, row: int) -> list[int]:
        """Both rows of the T circuit that this row is a part of, or else this row alone."""
        pairs = self.origin.halves.items() if self.origin else ()
        return next((list(pair) for pair in pairs if row in pair), [row])

    def _choose(self, rows: np.ndarray, choice: int | None, word: str, where: str) -> int:
        """The row that ``choice`` counts to, or the only one. Errors call a row a ``word``."""
        if choice is None and len(rows) == 1:
            return int(rows[0])
        if isinstance(choice, Integral) and 1 <= choice <= len(rows):
            return int(rows[choice - 1])
        cause = (
            f"there are {len(rows)} {word}s" if choice is None else f"there is no {word} {choice}"
        )
        raise self._error(f"{cause} {where}; give a {word} from 1 to {len(rows)}")

    def _cost_row(self, cost: Any) -> np.ndarray:
        """A ``gencost`` table of one row, for a cost as ``set_cost`` takes it."""
        values = np.array(cost, dtype=object)
        if not values.size or values.ndim == 0 or values.shape[1:] not in ((), (2,)):
            raise self._error("a cost is a list of coefficients, or of (MW, $/h) points")
        model = CostModel.POLYNOMIAL if values.ndim == 1 else CostModel.PW_LINEAR
        return np.array([[model, 0, 0, len(values), *map(self._number, values.flat)]], dtype=float)

    def _set(self, name: str, rows: Any, values: Mapping[Any, float | None]) -> "Network":
        """The network with these rows of a table set to ``values``, by column, except for None."""
        table = getattr(self, name).copy()
        for column, value in values.items():
            if value is not None:
                table[rows, column] = self._number(value)
        return replace(self, **{name: table})

    def _append(self, name: str, row: list[float], **changes: Any) -> "Network":
        """The network with one more row in a table, and with its other fields' ``changes``."""
        table = getattr(self, name)
        extra = dict(self.extra)
        for label in _LABELS[name]:
            cells = np.array(extra.get(label, ()), dtype=object)
            if cells.ndim and cells.size and len(cells) == len(table):
                extra[label] = np.concatenate([cells, np.full((1, *cells.shape[1:]), "", object)])
        changes[name] = _stack(table, np.array([[self._number(value) for value in row]]))
        return replace(self, extra=extra, **changes)


def _stack(*blocks: np.ndarray) -> np.ndarray:
    """The blocks one above another, the narrower ones padded with zeros."""
    width = max(block.shape[1] for block in blocks)
    return np.vstack([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])
