"""What the tables of a network must satisfy. Nothing here repairs a value."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus, BusType, Cost, CostModel, DcLine, Gen

# Floats hold every whole number up to here, so bus numbers stay distinct.
LARGEST_BUS_NUMBER = 2**53

# Each table's columns, how many it must have, and the values of the optional ones that follow.
_LAYOUT: dict[str, tuple[type[IntEnum], int, tuple[float, ...]]] = {
    "bus": (Bus, Bus.VMIN + 1, ()),
    "gen": (Gen, Gen.PMIN + 1, (0.0,) * (Gen.APF - Gen.PMIN)),
    "branch": (Branch, Branch.BR_STATUS + 1, (-360.0, 360.0)),
    "gencost": (Cost, Cost.NCOST + 1, ()),
    "dcline": (DcLine, DcLine.LOSS1 + 1, ()),
    "dclinecost": (Cost, Cost.NCOST + 1, ()),
}

# The columns that an OPF reads: in every row; the physics of what is in service; and its limits,
# which may be infinite.
_READ = {
    "bus": ("BUS_I BUS_TYPE", "PD QD GS BS", "VMAX VMIN"),
    "gen": ("GEN_BUS GEN_STATUS", "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", "QMAX QMIN PMAX PMIN"),
    "branch": ("F_BUS T_BUS BR_STATUS", "BR_R BR_X BR_B TAP SHIFT", "RATE_A ANGMIN ANGMAX"),
    "dcline": ("F_BUS T_BUS BR_STATUS", "LOSS0 LOSS1", "PMIN PMAX QMINF QMAXF QMINT QMAXT"),
    "gencost": ("MODEL NCOST", "", ""),
    "dclinecost": ("MODEL NCOST", "", ""),
}

# Fields that change the problem in MATPOWER or PowerModels, and so cannot be passed over.
UNMODELLED = {
    field: meaning
    for meaning, fields in {
        "extra linear constraints": "A l u",
        "extra costs": "N fparm H Cw",
        "extra variables": "z0 zl zu",
        "extra nonlinear constraints": "user_constraints",
        "callback functions": "userfcn",
        "reserves": "reserves",
        "interface flow limits": "if",
        "soft limits": "softlims",
        "a DC grid": "dcbus dcconv dcbranch busdc convdc branchdc bus_dc branch_dc vsc",
        "FACTS devices": "svc ssc tcsc",
        "pandapower's own branch data": "branch_g branch_g_asym branch_b_asym branch_r_asym "
        "branch_x_asym",
        "three-phase equipment": "bus3p gen3p load3p line3p xfmr3p shunt3p buslink",
        "storage": "storage",
        "switches": "switch",
    }.items()
    for field in fields.split()
}


def as_table(name: str, values: Any) -> np.ndarray:
    """A read-only float copy of a table, with its optional columns filled in."""
    _, required, optional = _LAYOUT[name]
    try:
        table = np.asarray(values)
        if table.dtype.kind == "c" and not table.imag.any():
            table = table.real
        if table.dtype.kind not in "biufO":
            raise TypeError
        table = np.array(table, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not a table of real numbers with rows of one length") from None
    if table.size == 0:
        table = np.zeros((0, required))
    if table.ndim != 2:
        raise InputError(f"{name} has {table.ndim} dimensions; a table has 2")
    if table.shape[1] < required:
        raise InputError(f"{name} has {table.shape[1]} columns and needs at least {required}")
    if absent := optional[table.shape[1] - required :]:
        table = np.hstack([table, np.tile(absent, (len(table), 1))])
    table.flags.writeable = False
    return table


def column_names(name: str) -> list[str]:
    """MATPOWER's names for the columns of a table; none for a field that is no table."""
    return [column.name for column in _LAYOUT[name][0]] if name in _LAYOUT else []


def check_extra(extra: Mapping[str, Any]) -> None:
    """Refuse the fields that would change the problem, unless they are empty."""
    for field, value in extra.items():
        if field in UNMODELLED and not _is_empty(value):
            raise InputError(
                f"the field {field} ({UNMODELLED[field]}) is not modelled; "
                "remove it to solve the case without it"
            )


def check_tables(tables: Mapping[str, np.ndarray]) -> None:
    """Raise ``InputError`` at the first bad row. What an OPF does not read may be anything."""
    for name, table in tables.items():
        _check_numbers(name, table, np.zeros(len(table), bool))
    bus = tables["bus"]
    gen = tables["gen"]
    branch = tables["branch"]
    dcline = tables.get("dcline", as_table("dcline", []))

    _check_buses(bus)

    gen_on = _attached("gen", gen, bus, Gen.GEN_BUS) & (gen[:, Gen.GEN_STATUS] > 0)
    _check_numbers("gen", gen, gen_on)
    _check_range("gen", gen, gen_on, Gen.PMIN, Gen.PMAX)
    _check_range("gen", gen, gen_on, Gen.QMIN, Gen.QMAX)

    status = branch[:, Branch.BR_STATUS]
    # MATPOWER multiplies the admittance by the status in one formulation and not in another.
    _refuse("branch", ~np.isin(status, (0, 1)), lambda k: f"BR_STATUS is {status[k]:g}, not 0 or 1")
    on = _attached("branch", branch, bus, Branch.F_BUS, Branch.T_BUS) & (status != 0)
    _check_numbers("branch", branch, on)
    _check_range("branch", branch, on, Branch.ANGMIN, Branch.ANGMAX)
    rate = branch[:, Branch.RATE_A]
    _refuse("branch", on & (rate < 0), lambda k: f"RATE_A is negative ({rate[k]:g})")

    dc_on = _attached("dcline", dcline, bus, DcLine.F_BUS, DcLine.T_BUS)
    dc_on &= dcline[:, DcLine.BR_STATUS] > 0
    _check_numbers("dcline", dcline, dc_on)
    _check_range("dcline", dcline, dc_on, DcLine.PMIN, DcLine.PMAX)
    _check_range("dcline", dcline, dc_on, DcLine.QMINF, DcLine.QMAXF)
    _check_range("dcline", dcline, dc_on, DcLine.QMINT, DcLine.QMAXT)

    if (cost := tables.get("gencost")) is not None:
        if len(cost) not in (len(gen), 2 * len(gen)):
            raise InputError(
                f"gencost has {len(cost)} rows for {len(gen)} generators; "
                "it needs one for each, or two to price reactive power too"
            )
        _check_costs("gencost", cost, np.resize(gen_on, len(cost)))
    if (cost := tables.get("dclinecost")) is not None:
        if len(cost) != len(dcline):
            raise InputError(f"dclinecost has {len(cost)} rows for {len(dcline)} DC lines")
        _check_costs("dclinecost", cost, dc_on)


def is_read(name: str, table: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Which cells of a table an OPF reads, if the rows ``on`` are in service."""
    read = np.zeros(table.shape, bool)
    always, physics, limits = (_columns(name, each) for each in _READ[name])
    read[:, always] = True
    read[:, physics + limits] = on[:, None]
    if name == "bus":
        read[:, Bus.VA] = table[:, Bus.BUS_TYPE] == BusType.REF
    if name.endswith("cost"):
        values = table[:, Cost.NCOST] * np.where(table[:, Cost.MODEL] == CostModel.PW_LINEAR, 2, 1)
        read[on, Cost.COST :] = np.arange(table.shape[1] - Cost.COST) < values[on, None]
    return read


def listed(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few items, and the number of the others, as text for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Put a place, such as a file's name or a line, before the text of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _columns(name: str, labels: str) -> list[int]:
    return [_LAYOUT[name][0][label] for label in labels.split()]


def _is_empty(value: Any) -> bool:
    if hasattr(value, "shape"):
        return 0 in value.shape
    return value is None or (hasattr(value, "__len__") and len(value) == 0)


def _refuse(name: str, bad: np.ndarray, cause: Callable[[int], str]) -> None:
    """Raise an error for the first row that the mask ``bad`` marks, with ``cause(row)``."""
    if bad.any():
        row = int(bad.argmax())
        others = int(bad.sum()) - 1
        more = f" (and {others} more such row{'s' * (others > 1)})" if others else ""
        raise InputError(f"{name} row {row + 1}: {cause(row)}{more}")


def _check_numbers(name: str, table: np.ndarray, on: np.ndarray) -> None:
    """Refuse NaN in what an OPF reads, and infinity too except in a limit."""
    if not (bad := ~np.isfinite(table)).any():
        return
    columns = column_names(name)
    limits = _columns(name, _READ[name][2])
    bad[:, limits] = np.isnan(table[:, limits])
    bad &= is_read(name, table, on)

    def cause(row: int) -> str:
        k = int(bad[row].argmax())
        label = columns[k] if k < len(columns) else f"column {k + 1}"
        return f"{label} is {'NaN' if np.isnan(table[row, k]) else 'infinite'}"

    _refuse(name, bad.any(axis=1), cause)


def _check_buses(bus: np.ndarray) -> None:
    """Refuse bad or repeated bus numbers, unknown types, and limits that allow no voltage."""
    number = bus[:, Bus.BUS_I]
    kind = bus[:, Bus.BUS_TYPE]
    vmax = bus[:, Bus.VMAX]
    _refuse(
        "bus",
        (number < 0) | (number > LARGEST_BUS_NUMBER) | (number != np.floor(number)),
        lambda k: f"the bus number {number[k]:.16g} is not an integer from 0 to 2^53",
    )
    _, first, inverse = np.unique(number, return_index=True, return_inverse=True)
    _refuse(
        "bus",
        first[inverse] != np.arange(len(bus)),
        lambda k: f"bus number {number[k]:.0f} is repeated from row {first[inverse[k]] + 1}",
    )
    _refuse("bus", ~np.isin(kind, list(BusType)), lambda k: f"BUS_TYPE is {kind[k]:g}, not 1 to 4")
    live = kind != BusType.NONE
    _check_numbers("bus", bus, live)
    _check_range("bus", bus, live, Bus.VMIN, Bus.VMAX)
    _refuse("bus", live & (vmax <= 0), lambda k: f"VMAX is {vmax[k]:g}; it must be positive")


def _attached(name: str, table: np.ndarray, bus: np.ndarray, *ends: IntEnum) -> np.ndarray:
    """Check that each row's buses exist; return the rows that touch no isolated bus."""
    at = table[:, list(ends)]
    unknown = ~np.isin(at, bus[:, Bus.BUS_I])
    _refuse(
        name,
        unknown.sum(axis=1) > 0,
        lambda k: f"bus {at[k, unknown[k].argmax()]:.16g} is not in the bus table",
    )
    return np.isin(at, bus[bus[:, Bus.BUS_TYPE] == BusType.NONE, Bus.BUS_I]).sum(axis=1) == 0


def _check_range(name: str, table: np.ndarray, on: np.ndarray, low: IntEnum, high: IntEnum) -> None:
    """Refuse the rows ``on`` whose limits, in two columns, allow no value."""
    lower = table[:, low]
    upper = table[:, high]
    _refuse(
        name,
        on & (lower > upper),
        lambda k: f"{low.name} {lower[k]:.15g} is above {high.name} {upper[k]:.15g}",
    )
    _refuse(
        name,
        on & (lower == upper) & np.isinf(lower),
        lambda k: f"{low.name} and {high.name} are both {lower[k]:g}",
    )


def _check_costs(name: str, cost: np.ndarray, on: np.ndarray) -> None:
    """Refuse a cost row of an unknown model, with too few values, or with points out of order."""
    model = cost[:, Cost.MODEL]
    count = cost[:, Cost.NCOST]
    _refuse(
        name,
        ~np.isin(model, list(CostModel)),
        lambda k: f"MODEL is {model[k]:g}, not 1 (piecewise linear) or 2 (polynomial)",
    )
    _refuse(
        name,
        (count < 0) | (count != np.floor(count)),
        lambda k: f"NCOST is {count[k]:g}, which is not a count",
    )
    piecewise = model == CostModel.PW_LINEAR
    width = cost.shape[1] - Cost.COST
    _refuse(
        name,
        count > np.where(piecewise, width // 2, width),
        lambda k: f"NCOST is {count[k]:g}, but the row has only {width} values after it",
    )
    _check_numbers(name, cost, on)
    _refuse(
        name, on & piecewise & (count < 2), lambda _: "a piecewise-linear cost needs two points"
    )
    power = cost[:, Cost.COST :: 2]
    backwards = (power[:, 1:] <= power[:, :-1]) & (np.arange(1, power.shape[1]) < count[:, None])
    _refuse(
        name,
        on & piecewise & backwards.any(axis=1),
        lambda _: "the points of a piecewise-linear cost must be in increasing order of power",
    )
