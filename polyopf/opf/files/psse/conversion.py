"""The records of a ``.raw`` file as a `Network`. It has no costs."""

import math

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.fields import avoid_dispatchable_loads
from polyopf.opf.files.psse.dc_lines import add_dc_line
from polyopf.opf.files.psse.devices import holds, shunt_device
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
    """The network in a file's text. `source` is the path that messages name.

    Rows follow the file. Branches are lines, then switching devices, then transformers.
    """
    notes: list[str] = []
    try:
        tables, current_limits = _tables(read_raw(text, notes))
    except OverflowError:
        raise InputError(f"{source}: a number is too large to compute with") from None
    except InputError as error:
        raise InputError("; ".join([f"{source}: {error}", *notes])) from None
    origin = Origin(
        shunts=tables.shunts,
        holds=holds(tables.devices),
        devices=tuple(tables.devices),
        unswitchable=tables.unswitchable,
    )
    return Network(
        name=name,
        source=source,
        base_mva=tables.base_mva,
        bus=np.array(list(tables.bus.values())),
        gen=avoid_dispatchable_loads(np.reshape(tables.gen, (-1, Gen.PMIN + 1))),
        branch=np.array(tables.branch),
        dcline=np.array(tables.dcline),
        current_limits=current_limits,
        extra={f"{k}_name": np.array(v, object)[:, None] for k, v in tables.names.items()},
        warnings=(*notes, *tables.warnings()),
        origin=origin if tables.unswitchable or tables.devices else None,
    )


def _tables(raw: Raw) -> tuple[Tables, bool]:
    """MATPOWER's tables for the records, and whether their ratings limit current."""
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
        ("two-terminal DC line", add_dc_line),
    ):
        for record in raw.sections[section]:
            add(tables, record)
    lines = len(tables.branch)
    add_transformers(tables, raw)
    for record in raw.sections["substation"][:1]:
        tables.note(record, "the nodes and switches of substations are not read; a bus is one node")
    return tables, _limits_current(tables, raw.case, lines)


def _refuse_unmodelled(raw: Raw) -> None:
    """Raise an error that names the first device in service of each kind that is not modelled."""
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
    """Whether the first line says that all ratings are of current. `lines` rows are lines."""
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
    """Add a row of the bus table. Only version 30 has its shunt in this record."""
    number = record.code("I", None, range(1, 10**9))
    if number in tables.bus:
        raise record.error(f"the number {number} is repeated")
    kind = record.code("IDE", 1, range(1, 5))
    vmax = record.number("NVHI", 1.1)
    vmin = record.number("NVLO", 0.9)
    if kind != BusType.NONE and (vmin > vmax or vmax <= 0):
        raise record.error(f"NVLO {vmin:g} and NVHI {vmax:g} allow no voltage")
    defaults = {"GL": 0, "BL": 0, "AREA": 1, "VM": 1, "VA": 0, "BASKV": 0, "ZONE": 1}
    values = [record.number(name, default) for name, default in defaults.items()]
    tables.add_bus(record.text("NAME"), [number, kind, 0, 0, *values, vmax, vmin])


def _add_load(tables: Tables, record: Record) -> None:
    """Add a load: constant power and current to its bus's load, and admittance to its shunt."""
    bus = tables.bus_of(record, "I")
    if not record.code("STATUS", 1):
        return
    if current := record.complex_number("IP", "IQ"):
        tables.note(record, "a load's constant-current part is taken at its bus's given voltage")
    power = record.complex_number("PL", "QL") + current * bus[Bus.VM]
    if record.code("DGENF", 0):
        power -= record.complex_number("DGENP", "DGENQ")
    bus[Bus.PD] += power.real
    bus[Bus.QD] += power.imag
    add_shunt(bus, record.complex_number("YP", "YQ"))


def _add_fixed_shunt(tables: Tables, record: Record) -> None:
    admittance = record.complex_number("GL", "BL") * record.code("STATUS", 1)
    add_shunt(tables.bus_of(record, "I"), admittance)


def _add_switched_shunt(tables: Tables, record: Record) -> None:
    status = record.code("STAT", 1)
    record.number("RMPCT", 100)  # text here shows a layout of another version, with BINIT elsewhere
    bus = tables.bus_of(record, "I")
    add_shunt(bus, 1j * record.number("BINIT", 0) * status)
    if status and record.number("MODSW", 1):
        number = int(bus[Bus.BUS_I])
        tables.devices.append(shunt_device(record, tables.bus_rows[number], str(number)))


def _add_generator(tables: Tables, record: Record) -> None:
    """Add a row of the gen table. A wind machine may get its Q limits from its power factor."""
    bus = tables.bus_of(record, "I")
    status = record.code("STAT", 1)
    on = status and is_live(bus)
    p = record.number("PG", 0)
    pmax = record.number("PT", _UNLIMITED)
    pmin = record.number("PB", -_UNLIMITED)
    qmax = record.number("QT", _UNLIMITED)
    qmin = record.number("QB", -_UNLIMITED)
    if on and (mode := record.number("WMOD", 0)) in (2, 3):
        if not 0 < abs(factor := record.number("WPF", 1)) <= 1:
            raise record.error(f"WPF is {factor:g}, which is no power factor")
        fixed = p * math.tan(math.acos(factor))
        qmax = abs(fixed) if mode == 2 else fixed
        qmin = -qmax if mode == 2 else fixed
        tables.note(record, "the reactive limits of WMOD 2 and 3 are those at the given PG")
    if on and (pmin > pmax or qmin > qmax):
        raise record.error("PB is above PT" if pmin > pmax else "QB is above QT")
    if on and bus[Bus.BUS_TYPE] == BusType.PQ:
        tables.note(record, "a generator at a bus of type 1 is dispatched, as in MATPOWER")
    row = [bus[Bus.BUS_I], p, record.number("QG", 0), qmax, qmin, record.number("VS", 1)]
    tables.gen.append([*row, record.number("MBASE", tables.base_mva), status, pmax, pmin])
    tables.names["gen"].append(record.text("ID", "1"))


def _add_line(tables: Tables, record: Record) -> None:
    """Add a line, or a switching device: a line with only a reactance, closed at status 1 or 2."""
    is_line = record.kind == "branch"
    tables.add_branch(
        record.text("NAME") or record.text("CKT", "1"),
        (tables.bus_of(record, "I"), tables.bus_of(record, "J")),
        record,
        record.code("ST", 1) if is_line else min(record.code("STAT", 1, range(3)), 1),
        complex(record.number("R", 0), record.number("X", None if is_line else 1e-4)),
        record.number("B", 0),
        shunts=(record.complex_number("GI", "BI"), record.complex_number("GJ", "BJ")),
    )
