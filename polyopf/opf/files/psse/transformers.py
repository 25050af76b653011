"""Transformers of two and three windings, in any of PSS/E's units.

Each winding is an ideal transformer from its bus, of ratio t in per unit of the bus's base voltage.
The impedances lie between the ideal transformers, so they are on the windings' own voltage base.
MATPOWER's branch has one, so two windings become the ratio t1 / t2 and t2^2 times the impedance.
"""

import math

import numpy as np

from polyopf.opf.files.psse.devices import winding_device
from polyopf.opf.files.psse.records import Raw, Record
from polyopf.opf.files.psse.tables import Tables, is_live
from polyopf.opf.network.columns import NO_VOLTAGE_LIMITS, Bus, BusType

_WATTS_PER_MW = 1e6
# A winding's impedance is a difference of the file's. Under this share of them, it is rounding.
_ROUNDING = 1e-12
# The status that takes out only winding 1, 2 or 3.
_WINDING_OUT = (4, 2, 3)

Corrections = dict[float, Record]
"""The impedance correction tables, by number."""


def add_transformers(tables: Tables, raw: Raw) -> None:
    """As in MATPOWER, three windings come last, with star points from the next power of ten."""
    corrections = {table.number("I"): table for table in raw.sections["impedance correction"]}
    star = 10 ** len(str(max(tables.bus)))
    for record in sorted(raw.sections["transformer"], key=lambda record: len(record.more)):
        impedances, *windings = record.more
        buses = [tables.bus_of(record, end) for end in "IJK"[: len(windings)]]
        status = record.code("STAT", 1, range(5 if len(windings) == 3 else 2))
        ratios = [_ratio(record, *pair) for pair in zip(windings, buses, strict=True)]
        factors = [
            _correction(tables, winding, ratio, corrections, raw.version) if status else 1
            for winding, ratio in zip(windings, ratios, strict=True)
        ]
        if status:
            _add_devices(tables, record, buses)
        name = record.text("NAME") or record.text("CKT", "1")
        magnetizing = _magnetizing(record, buses[0], tables.base_mva)
        if len(windings) == 2:
            impedance = _impedance(record, "1-2", tables.base_mva) * factors[0] * ratios[1] ** 2
            tap = ratios[0] / ratios[1]
            shift = windings[0].number("ANG", 0)
            ends = buses[0], buses[1]
            tables.add_branch(
                name, ends, windings[0], status, impedance, 0, tap, shift, (magnetizing, 0j)
            )
            continue
        if record.number("ZCOD", 0) and any(factor != 1 for factor in factors):
            raise record.error("a correction of bus-to-bus impedances (ZCOD 1) is not modelled")
        star += 1
        on = [int(status not in (0, out)) for out in _WINDING_OUT]
        live = any(each and is_live(bus) for each, bus in zip(on, buses, strict=True))
        centre = _star_point(star, impedances, buses[0], live)
        tables.add_bus(f"{name} star point", centre)
        for k, leg in enumerate(_star(record, tables.base_mva)):
            tables.unswitchable[len(tables.branch)] = "it is one winding of three"
            tables.add_branch(
                f"{name} winding {k + 1}",
                (buses[k], centre),
                windings[k],
                on[k],
                leg * factors[k],
                tap=ratios[k],
                shift=windings[k].number("ANG", 0),
                shunts=(0j if k else magnetizing, 0j),
            )


def _add_devices(tables: Tables, record: Record, buses: list[list[float]]) -> None:
    """Add the controls of the transformer whose rows come next: one for each row, at most."""
    name = "-".join(str(bus[Bus.BUS_I]) for bus in buses)
    if (circuit := record.text("CKT", "1")) != "1":
        name += f" circuit {circuit}"
    for k, winding in enumerate(record.more[1 : 2 if len(buses) == 2 else None]):
        if winding.number("COD", 0):
            default = buses[k][Bus.BASE_KV] if record.number("CW", 1) == 2 else 1.0
            ratio = winding.number("WINDV", 0) or default or 1.0
            row = len(tables.branch) + k
            tables.devices.append(winding_device(winding, k + 1, row, name, ratio))


def _ratio(record: Record, winding: Record, bus: list[float]) -> float:
    """A winding's ratio, per unit of its bus's base voltage.

    `CW` gives the file's unit: 1 is that one, 2 is kV, and 3 is per unit of the winding's voltage.
    """
    code = record.code("CW", 1, range(1, 4))
    value = winding.number("WINDV", 0)
    if value < 0:
        raise winding.error("WINDV is negative")
    if code == 2 and value:
        return value / _base_kv(winding, bus)
    return (value or 1.0) * (_nominal(winding, bus) if code == 3 else 1.0)


def _nominal(winding: Record, bus: list[float]) -> float:
    """The winding's nominal voltage, per unit of its bus's."""
    if (nominal := winding.number("NOMV", 0)) < 0:
        raise winding.error("NOMV is negative")
    return nominal / _base_kv(winding, bus) if nominal else 1.0


def _base_kv(winding: Record, bus: list[float]) -> float:
    if bus[Bus.BASE_KV] <= 0:
        raise winding.error(f"a voltage is in kV, but bus {bus[Bus.BUS_I]:.0f} has no BASKV")
    return bus[Bus.BASE_KV]


def _own_base(impedances: Record, pair: str, base_mva: float) -> float:
    if (own := impedances.number(f"SBASE{pair}", base_mva)) <= 0:
        raise impedances.error(f"SBASE{pair} must be positive")
    return own


def _impedance(record: Record, pair: str, base_mva: float) -> complex:
    """The impedance between a pair of windings, such as "1-2", per unit on the system's MVA.

    `CZ` gives the file's unit: 1 is that one, 2 is on the pair's own MVA, and 3 is the load loss
    in W with the modulus of the impedance.
    """
    code = record.code("CZ", 1, range(1, 4))
    given = record.more[0]
    r = given.number(f"R{pair}", 0)
    x = given.number(f"X{pair}")
    if code == 1:
        return complex(r, x)
    own = _own_base(given, pair, base_mva)
    if code == 3:
        r /= _WATTS_PER_MW * own
        x = _imaginary_part(given, x, r, f"X{pair} is less than the resistance of its load loss")
    return complex(r, x) * base_mva / own


def _magnetizing(record: Record, bus: list[float], base_mva: float) -> complex:
    """The magnetizing admittance at the first winding's bus, per unit.

    `CM` gives the file's unit: 1 is that one, and 2 the no-load loss in W and the exciting current.
    """
    given = record.complex_number("MAG1", "MAG2")
    if record.code("CM", 1, range(1, 3)) == 1 or not given:
        return given
    g = given.real / (_WATTS_PER_MW * base_mva)
    size = given.imag * _own_base(record.more[0], "1-2", base_mva) / base_mva
    b = _imaginary_part(record, size, g, "MAG2 is less than the current of its no-load loss")
    return complex(g, -abs(b)) / _nominal(record.more[1], bus) ** 2


def _imaginary_part(record: Record, modulus: float, real: float, cause: str) -> float:
    """Of the number with this modulus and real part. If there is none, `cause` is the error."""
    if abs(modulus) < abs(real):
        raise record.error(cause)
    return math.copysign(math.sqrt((modulus - real) * (modulus + real)), modulus)


def _star(record: Record, base_mva: float) -> list[complex]:
    """The impedance from each of three windings to their star point."""
    pairs = [_impedance(record, pair, base_mva) for pair in ("2-3", "3-1", "1-2")]
    legs = [sum(pairs) / 2 - opposite for opposite in pairs]
    return [leg if abs(leg) > _ROUNDING * abs(sum(pairs)) else 0j for leg in legs]


def _star_point(number: int, impedances: Record, first: list[float], live: bool) -> list[float]:
    """The bus row of a star point, in the area and on the base voltage of the first winding."""
    bus = first.copy()
    bus[: Bus.BUS_AREA] = number, BusType.PQ if live else BusType.NONE, 0, 0, 0, 0
    bus[Bus.VM] = impedances.number("VMSTAR", 1)
    bus[Bus.VA] = impedances.number("ANSTAR", 0)
    bus[Bus.VMIN], bus[Bus.VMAX] = NO_VOLTAGE_LIMITS
    return bus


def _correction(
    tables: Tables, winding: Record, ratio: float, corrections: Corrections, version: int
) -> complex:
    """The factor on a winding's impedance: a function of its ratio, or of a shifter's angle."""
    if not (number := winding.number("TAB", 0)):
        return 1
    if (table := corrections.get(number)) is None:
        tables.note(winding, "its impedance correction table is not in the file, so none is made")
        return 1
    values = [line.number(k, 0) for line in (table, *table.more) for k in range(len(line.values))]
    width = 2 if version <= 33 else 3  # from version 34 on, a factor is complex
    points = np.reshape(values[1:] + [0.0] * ((1 - len(values)) % width), (-1, width))
    points = points[points[:, 1:].any(axis=1)]
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise table.error("a table needs two or more points, in increasing order")
    # A table does not say which it is of, but no ratio is negative or above 2.
    by_angle = abs(winding.number("COD", 0)) in (3, 5) or points[0, 0] <= 0 or points[-1, 0] > 2
    at = winding.number("ANG", 0) if by_angle else ratio
    return complex(*(np.interp(at, points[:, 0], part) for part in points[:, 1:].T))
