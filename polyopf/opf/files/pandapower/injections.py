"""What draws or injects power: fixed loads, the elements that are dispatched, and DC lines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.fields import avoid_dispatchable_loads
from polyopf.opf.files.pandapower.circuit import Circuit
from polyopf.opf.files.pandapower.tables import FLEXIBLE, POWER_LIMITS, Table
from polyopf.opf.network.columns import DcLine, Gen
from polyopf.opf.network.origin import CONSUMERS, Element, Limit, Limits
from polyopf.opf.network.validation import listed

_FIXED = (*FLEXIBLE, "motor", "asymmetric_load", "asymmetric_sgen", "ward", "xward")


@dataclass(frozen=True, eq=False)
class Rows:
    """A MATPOWER table, with the element and the limits behind each row."""

    table: np.ndarray
    elements: tuple[Element, ...]
    limits: Limits


def fixed_load(circuit: Circuit, warnings: list[str]) -> np.ndarray:
    """The MW + j MVAr that is not dispatched at each row of the bus table, less fixed sgens."""
    load = np.zeros(len(circuit.bus), complex)
    for table in Table.each(circuit.net, *_FIXED):
        used = circuit.supplied(table) & ~table.controllable
        power = _set_point(table, used)
        if table.kind == "sgen":
            power = _clipped(circuit, table, power, used, warnings)
        if not table.kind.endswith("ward"):
            power *= table.finite("scaling", used)
        np.add.at(load, circuit.at(table), -power if table.kind.endswith("sgen") else power)
    loads = Table(circuit.net, "load")
    parts = [loads.numbers(column, 0) for column in loads.frame.filter(regex="^const_[zi]_")]
    if (dependent := circuit.supplied(loads) & np.any(parts, axis=0)).any():
        warnings.append(
            f"{loads.named(dependent)}: voltage-dependent loads are taken at constant power, "
            "as by runopp"
        )
    return load


def _set_point(table: Table, used: np.ndarray) -> np.ndarray:
    """The MW + j MVAr of each element that is `used`, before its scaling; 0 for the others."""

    def power(p: str, q: str) -> np.ndarray:
        return table.finite(p, used) + 1j * table.finite(q, used)

    if table.kind.endswith("ward"):
        return power("ps_mw", "qs_mvar")
    if table.kind.startswith("asymmetric"):
        return np.sum([power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"], axis=0)
    if table.kind != "motor":
        return power("p_mw", "q_mvar")
    efficiency, cos_phi = (
        np.where(used, table.finite(column, used), 1)
        for column in ("efficiency_percent", "cos_phi")
    )
    table.refuse(efficiency <= 0, "efficiency_percent must be positive")
    table.refuse((cos_phi <= 0) | (cos_phi > 1), "cos_phi must be above 0 and at most 1")
    p = table.finite("pn_mech_mw", used) * table.finite("loading_percent", used) / efficiency
    return p + 1j * np.abs(p) * np.sqrt(1 / cos_phi**2 - 1)


def _clipped(
    circuit: Circuit, table: Table, power: np.ndarray, used: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """The set points of fixed sgens, moved inside their limits."""
    p = np.clip(power.real, *table.range("min_p_mw", "max_p_mw", used))
    q = np.clip(power.imag, *_reactive_range(circuit, table, used, used))
    clipped = np.zeros_like(power)
    clipped[used] = p[used] + 1j * q[used]
    if (moved := clipped != power).any():
        warnings.append(
            f"{table.named(moved)}: not controllable and set outside its limits, so it is taken "
            "at the limit, as by runopp"
        )
    return clipped


def _reactive_range(
    circuit: Circuit, table: Table, used: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and most MVAr. A capability curve gives them where the active power is `fixed`."""
    curved = used & table.flags("reactive_capability_curve", False)
    lower, upper = table.range("min_q_mvar", "max_q_mvar", used & ~curved)
    table.refuse(
        curved & ~fixed,
        "the capability curve of a controllable element is not modelled; "
        "set reactive_capability_curve to False to use min_q_mvar and max_q_mvar",
    )
    points = Table(circuit.net, "q_capability_curve_table")
    for k in np.flatnonzero(curved):
        own = np.arange(len(table)) == k
        number = table.finite("id_q_capability_characteristic", own)[k]
        on_curve = points.numbers("id_q_capability_curve") == number
        table.refuse(own & ~on_curve.any(), "its curve is not in net.q_capability_curve_table")
        p, least, most = (
            points.finite(column, on_curve)[on_curve]
            for column in ("p_mw", "q_min_mvar", "q_max_mvar")
        )
        order = np.argsort(p)
        at = table.finite("p_mw", own)[k]
        lower[k] = np.interp(at, p[order], least[order])
        upper[k] = np.interp(at, p[order], most[order])
    return lower, upper


def generators(circuit: Circuit, warnings: list[str]) -> Rows:
    """One row for each element that is dispatched, and for the source inside each xward."""
    blocks = []
    elements: list[Element] = []
    limits: Limits = {}
    for table in Table.each(circuit.net, "ext_grid", "gen", *FLEXIBLE, "xward"):
        used = circuit.supplied(table) & (table.controllable | (table.kind not in FLEXIBLE))
        sign = -1 if table.kind in CONSUMERS else 1
        rows = np.zeros((len(table), Gen.MU_PMAX))
        rows[:, Gen.GEN_BUS] = circuit.source_rows if table.kind == "xward" else circuit.at(table)
        rows[:, Gen.VG] = table.numbers("vm_pu", 1)
        rows[:, Gen.MBASE] = table.numbers("sn_mva", circuit.net.sn_mva)
        rows[:, Gen.GEN_STATUS] = 1
        for column, name in ((Gen.PG, "p_mw"), (Gen.QG, "q_mvar")):
            rows[:, column] = sign * table.numbers(name, 0) * table.numbers("scaling", 1)
        ranges, names = _ranges(circuit, table, used, warnings)
        columns = (Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX)
        if sign < 0:
            columns = (Gen.PMAX, Gen.PMIN, Gen.QMAX, Gen.QMIN)
        rows[:, columns] = sign * ranges + 0.0
        for k in np.flatnonzero(used):
            element = table.element(k, len(elements))
            elements.append(element)
            for column, name, value in zip(columns, names[k], ranges[k].tolist(), strict=True):
                if np.isfinite(value) and table.kind != "xward":
                    unit = "MW" if name.endswith("mw") else "MVAr"
                    limit = Limit(element, str(name), value, unit, sign)
                    limits["gen", element.row, column.name] = [limit]
        blocks.append(rows[used])
    return Rows(avoid_dispatchable_loads(np.vstack(blocks)), tuple(elements), limits)


def _ranges(
    circuit: Circuit, table: Table, used: np.ndarray, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The four limits of each element in its own sign, and the columns that they come from."""
    names = np.tile(POWER_LIMITS, (len(table), 1))
    if table.kind == "xward":
        return np.tile([0, 0, -np.inf, np.inf], (len(table), 1)), names
    fixed = used & ~table.controllable & (table.kind == "gen")
    missing = [column for column in POWER_LIMITS if column not in table.frame]
    if missing and (used & ~fixed).any() and table.kind != "ext_grid":
        # Like runopp, refuse a net that was made for power flow only.
        raise InputError(f"net.{table.kind} is controllable but has no {', '.join(missing)}")
    active = table.range("min_p_mw", "max_p_mw", used & ~fixed)
    ranges = np.column_stack([*active, *_reactive_range(circuit, table, used, fixed)])
    scaling = table.finite("scaling", fixed)
    ranges[fixed, :2] = (table.finite("p_mw", fixed) * scaling)[fixed, None]
    names[fixed, :2] = "p_mw"
    if (scaled := fixed & (scaling != 1)).any():
        warnings.append(f"{table.named(scaled)}: scaling is applied, as by runpp but not runopp")
    return ranges, names


def dc_lines(circuit: Circuit, warnings: list[str]) -> Rows:
    """The `dcline` table. Each row runs the way that its power does, so its losses are positive."""
    table = Table(circuit.net, "dcline")
    used = circuit.supplied(table)
    power = table.finite("p_mw", used)
    most = table.numbers("max_p_mw", np.inf)
    fixed = table.finite("loss_mw", used)
    share = table.finite("loss_percent", used) / 100
    table.refuse(share >= 1, "loss_percent must be under 100")
    least = np.maximum(fixed, 0) / (1 - share)
    table.refuse(used & (least > most), "max_p_mw does not cover its losses")
    if (idle := used & (power == 0)).any():
        warnings.append(
            f"{table.named(idle)}: with p_mw 0, power can only flow from to_bus to from_bus, as "
            "in runopp; a positive p_mw turns it round"
        )
    at = {end: circuit.at(table, f"{end}_bus") for end in ("from", "to")}
    reactive = {end: table.range(f"min_q_{end}_mvar", f"max_q_{end}_mvar", used) for end in at}
    rows = np.zeros((used.sum(), DcLine.MU_PMIN))
    elements = []
    limits: Limits = {}
    for row, k in enumerate(np.flatnonzero(used)):
        ends = ("from", "to") if power[k] > 0 else ("to", "from")
        elements.append(element := replace(table.element(k, row), ends=ends))
        rows[row, : DcLine.PT] = at[ends[0]][k], at[ends[1]][k], 1, abs(power[k])
        rows[row, [DcLine.VF, DcLine.VT]] = [table.numbers(f"vm_{end}_pu", 1)[k] for end in ends]
        rows[row, [DcLine.PMIN, DcLine.LOSS0, DcLine.LOSS1]] = least[k], fixed[k], share[k]
        given = [("PMAX", "max_p_mw", most[k], "MW")]
        for letter, end in zip("FT", ends, strict=True):
            for side, values in zip(("min", "max"), reactive[end], strict=True):
                given.append(
                    (f"Q{side.upper()}{letter}", f"{side}_q_{end}_mvar", values[k], "MVAr")
                )
        for column, name, value, unit in given:
            rows[row, DcLine[column]] = value
            limits["dcline", row, column] = [Limit(element, name, float(value), unit)]
    return Rows(rows, tuple(elements), limits)


def left_out(circuit: Circuit) -> Iterator[str]:
    """Warnings of the elements that are in service where no slack reaches."""
    buses = Table(circuit.net, "bus")
    for table in Table.each(circuit.net, *_FIXED, "ext_grid", "gen", "dcline"):
        if not (lost := table.in_service & ~circuit.supplied(table)).any():
            continue
        where = ""
        if table.kind != "dcline":
            at = np.unique(table.places("bus", buses)[lost])
            where = f" at bus {listed([buses.index[k] for k in at])}"
        if "p_mw" in table.frame:
            power = table.numbers("p_mw", 0) * table.numbers("scaling", 1)
            where += f" ({power[lost].sum():g} MW)"
        yield f"{table.named(lost)}{where}: cut off from every slack, so left out, as by pandapower"
