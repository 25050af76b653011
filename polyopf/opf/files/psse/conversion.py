"""The records of a ``.raw`` file as a `Network`. It has no costs."""

import math
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.fields import keep_boxes
from polyopf.opf.files.psse.records import Raw, Record, read_raw
from polyopf.opf.files.psse.tables import Tables, add_shunt, is_live
from polyopf.opf.files.psse.transformers import add_transformers
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, Gen
from polyopf.opf.network.origin import Origin

# Equipment that is not modelled, and the field that is 0 when it is out of service.
_UNMODELLED = {
    "VSC DC line": ("MDC", 1),
    "multi-terminal DC line": ("MDC", 0),
    "FACTS device": ("MODE", 1),
    "GNE device": ("STATUS", 1),
    "induction machine": ("STAT", 1),
}
_UNLIMITED = 9999.0  # the format's default for a generator's limits


def network_from_raw(text: str, name: str, source: str) -> Network:
    """Rows follow the file. Branches are lines, then switching devices, then transformers."""
    try:
        parts = _parts(read_raw(text))
    except OverflowError:
        raise InputError(f"{source}: a number is too large to compute with") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return Network(name=name, source=source, **parts)


def _parts(raw: Raw) -> dict[str, Any]:
    if (base_mva := raw.case.number("SBASE", 100)) <= 0:
        raise raw.case.error("SBASE must be positive")
    if not raw.sections["bus"]:
        raise InputError(f"line {raw.case.line + 3}: the file has no buses")
    _refuse_unmodelled(raw)
    tables = Tables(base_mva)
    for section, add in (
        ("bus", _add_bus),
        ("load", _add_load),
        ("fixed shunt", _add_fixed_shunt),
        ("switched shunt", _add_switched_shunt),
        ("generator", _add_generator),
        ("branch", _add_line),
        ("switching device", _add_line),
        ("two-terminal DC line", _add_dc_line),
    ):
        for record in raw.sections[section]:
            add(tables, record)
    lines = len(tables.branch)
    add_transformers(tables, raw)
    for record in raw.sections["substation"][:1]:
        tables.note(record, "the nodes and switches of substations are not read; a bus is one node")
    current_limits = _limits_current(tables, raw.case, lines)
    return {
        "base_mva": base_mva,
        "bus": list(tables.bus.values()),
        "gen": keep_boxes(np.reshape(tables.gen, (-1, Gen.PMIN + 1))),
        "branch": tables.branch,
        "dcline": tables.dcline,
        "current_limits": current_limits,
        "extra": {f"{k}_name": np.array(v, object)[:, None] for k, v in tables.names.items()},
        "warnings": tuple(tables.warnings()),
        "origin": Origin(shunts=tables.shunts) if tables.shunts else None,
    }


def _refuse_unmodelled(raw: Raw) -> None:
    found = []
    for section, (switch, default) in _UNMODELLED.items():
        for record in raw.sections[section]:
            if (record.more[0] if section == "GNE device" else record).number(switch, default):
                name = record.text("NAME") or f"at bus {record.text('I')}"
                found.append(f"line {record.line}: {section} {name} ({switch})")
                break
    if found:
        raise InputError(
            f"{'; '.join(found)}: such equipment is not modelled; "
            "set the field in brackets to 0 to solve the case without it"
        )


def _limits_current(tables: Tables, case: Record, lines: int) -> bool:
    """The first line says whether lines' and transformers' ratings are of current or of MVA."""
    rated = [row[Branch.BR_STATUS] and row[Branch.RATE_A] for row in tables.branch]
    kinds = {
        name: case.number(name, 0) > 0
        for name, rows in (("NXFRAT", rated[:lines]), ("XFRRAT", rated[lines:]))
        if any(rows)
    }
    if len(set(kinds.values())) > 1:
        name = max(kinds, key=kinds.__getitem__)
        tables.note(case, f"some ratings are of current ({name}); all are taken as MVA")
    return set(kinds.values()) == {True}


def _add_bus(tables: Tables, record: Record) -> None:
    number, kind = record.code("I", None, range(1, 10**9)), record.code("IDE", 1, range(1, 5))
    if number in tables.bus:
        raise record.error(f"the number {number} is repeated")
    area, vm, va = record.number("AREA", 1), record.number("VM", 1), record.number("VA", 0)
    kv, zone = record.number("BASKV", 0), record.number("ZONE", 1)
    high, low = record.number("NVHI", 1.1), record.number("NVLO", 0.9)
    if kind != BusType.NONE and (low > high or high <= 0):
        raise record.error(f"NVLO {low:g} and NVHI {high:g} allow no voltage")
    tables.bus[number] = [number, kind, 0, 0, 0, 0, area, vm, va, kv, zone, high, low]
    tables.names["bus"].append(record.text("NAME"))


def _add_load(tables: Tables, record: Record) -> None:
    def part(p: str, q: str) -> complex:
        return complex(record.number(p, 0), record.number(q, 0))

    bus = tables.bus_of(record, "I")
    if not record.code("STATUS", 1):
        return
    if current := part("IP", "IQ"):
        tables.note(record, "a load's constant-current part is taken at its bus's given voltage")
    power = part("PL", "QL") + current * bus[Bus.VM]
    if record.code("DGENF", 0):
        power -= part("DGENP", "DGENQ")
    bus[Bus.PD] += power.real
    bus[Bus.QD] += power.imag
    add_shunt(bus, part("YP", "YQ"))


def _add_fixed_shunt(tables: Tables, record: Record) -> None:
    admittance = complex(record.number("GL", 0), record.number("BL", 0))
    add_shunt(tables.bus_of(record, "I"), admittance * record.code("STATUS", 1))


def _add_switched_shunt(tables: Tables, record: Record) -> None:
    status = record.code("STAT", 1)
    add_shunt(tables.bus_of(record, "I"), 1j * record.number("BINIT", 0) * status)
    if status and record.number("MODSW", 1):
        tables.note(record, "a switched shunt stays at BINIT, without control")


def _add_generator(tables: Tables, record: Record) -> None:
    bus, status = tables.bus_of(record, "I"), record.code("STAT", 1)
    p, q, on = record.number("PG", 0), record.number("QG", 0), status and is_live(bus)
    pmax, pmin = record.number("PT", _UNLIMITED), record.number("PB", -_UNLIMITED)
    qmax, qmin = record.number("QT", _UNLIMITED), record.number("QB", -_UNLIMITED)
    if on and (mode := record.number("WMOD", 0)) in (2, 3):
        if not 0 < abs(factor := record.number("WPF", 1)) <= 1:
            raise record.error(f"WPF is {factor:g}, which is no power factor")
        fixed = p * math.tan(math.acos(factor))
        qmax, qmin = (abs(fixed), -abs(fixed)) if mode == 2 else (fixed, fixed)
        tables.note(record, "the reactive limits of WMOD 2 and 3 are those at the given PG")
    if on and (pmin > pmax or qmin > qmax):
        raise record.error("PB is above PT" if pmin > pmax else "QB is above QT")
    if on and bus[Bus.BUS_TYPE] == BusType.PQ:
        tables.note(record, "a generator at a bus of type 1 is dispatched, as in MATPOWER")
    set_point, base = record.number("VS", 1), record.number("MBASE", tables.base_mva)
    tables.gen.append([bus[Bus.BUS_I], p, q, qmax, qmin, set_point, base, status, pmax, pmin])
    tables.names["gen"].append(record.text("ID", "1"))


def _add_line(tables: Tables, record: Record) -> None:
    """A switching device is a line with only a reactance; its status 2 is stuck closed."""
    is_line = record.kind == "branch"
    at_from, at_to = (complex(record.number(f"G{k}", 0), record.number(f"B{k}", 0)) for k in "IJ")
    tables.add_branch(
        record.text("NAME") or record.text("CKT", "1"),
        (tables.bus_of(record, "I"), tables.bus_of(record, "J")),
        record,
        record.code("ST", 1) if is_line else min(record.code("STAT", 1, range(3)), 1),
        complex(record.number("R", 0), record.number("X", None if is_line else 1e-4)),
        record.number("B", 0),
        shunts=(at_from, at_to),
    )


def _add_dc_line(tables: Tables, record: Record) -> None:
    """The file has a schedule and no limits. These are the ones that MATPOWER estimates."""
    mode, setting = record.code("MDC", 0, range(3)), abs(record.number("SETVL", 0))
    power = (0, setting, setting * record.number("VSCHD", 0) / 1000)[mode]
    ends, reactive = [tables.bus_of(converter, "IP") for converter in record.more], []
    for converter in record.more:
        least, most = (math.radians(converter.number(name)) for name in ("ANMN", "ANMX"))
        # With an overlap of up to 60 degrees, the power factor is the mean of two cosines.
        angles = least, math.acos((math.cos(most) + 0.5) / 2)
        reactive += sorted(abs(power * math.tan(angle)) for angle in angles)
    if mode:
        tables.note(record, "a DC line has the limits that MATPOWER estimates from its schedule")
    numbers, voltages = ([bus[column] for bus in ends] for column in (Bus.BUS_I, Bus.VM))
    limits = [0.85 * power, 1.15 * power, *reactive]
    tables.dcline.append([*numbers, min(mode, 1), power, power, 0, 0, *voltages, *limits, 0, 0])
    tables.names["dcline"].append(record.text("NAME"))
