"""MATPOWER's tables, as they grow record by record."""

import math
from collections import defaultdict
from collections.abc import Iterator

from polyopf.opf.files.psse.records import NUMBER, Record
from polyopf.opf.network.columns import Bus, BusType
from polyopf.opf.network.devices import Device
from polyopf.opf.network.validation import listed

# An extended bus name is the name, padded to this many characters, and then the base voltage.
_NAME_WIDTH = 12
# That voltage is printed with five digits.
_KV_TOLERANCE = 1e-4


class Tables:
    """The rows so far, as lists. `bus` is by number, and `names` has each table's names.

    `shunts`, `devices` and `unswitchable` are as in `Origin`.
    """

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.bus: dict[int, list[float]] = {}
        self.gen: list[list[float]] = []
        self.branch: list[list[float]] = []
        self.dcline: list[list[float]] = []
        self.names: dict[str, list[str]] = defaultdict(list)
        self.shunts: dict[int, tuple[complex, complex]] = {}
        self.devices: list[Device] = []
        self.unswitchable: dict[int, str] = {}
        self.bus_rows: dict[int, int] = {}
        self._buses_by_name: dict[str, list[list[float]]] = defaultdict(list)
        self._notes: dict[str, dict[int, None]] = defaultdict(dict)

    def add_bus(self, name: str, row: list[float]) -> None:
        """Add a row of the bus table, which later records may give by number or by name."""
        self.bus_rows[int(row[Bus.BUS_I])] = len(self.bus)
        self.bus[int(row[Bus.BUS_I])] = row
        self.names["bus"].append(name)
        self._buses_by_name[_plain_name(name)].append(row)

    def bus_of(self, record: Record, field: str) -> list[float]:
        """The row of the bus that a field gives, by its number or its quoted extended name.

        A minus sign before either only marks the metered end.
        """
        written = record.as_written(field)
        is_quoted = written[:1] in ("'", '"')
        is_number = len(written) - 2 <= _NAME_WIDTH and NUMBER.fullmatch(record.text(field, "0"))
        if is_quoted and not is_number:
            found = self._buses_named(written[1:-1]) or self._buses_named(written[1:-1].lstrip("-"))
            if len(found) > 1:
                numbers = listed([bus[Bus.BUS_I] for bus in found])
                raise record.error(f"{written} ({field}) names the buses {numbers}; give a number")
            if not found:
                raise record.error(f"no bus has the name and base voltage {written[:40]} ({field})")
            return found[0]
        number = abs(record.number(field))
        if not number.is_integer() or int(number) not in self.bus:
            raise record.error(f"bus {number:.16g} ({field}) is not in the bus data")
        return self.bus[int(number)]

    def _buses_named(self, extended: str) -> list[list[float]]:
        """The buses that have this name and base voltage, or else this name alone."""
        for cut in (_NAME_WIDTH, extended.rstrip().rfind(" ")):
            named = self._buses_by_name.get(_plain_name(extended[:cut]), [])
            try:
                kv = float(extended[cut:])
            except ValueError:
                continue
            if found := [
                bus for bus in named if math.isclose(bus[Bus.BASE_KV], kv, rel_tol=_KV_TOLERANCE)
            ]:
                return found
        return self._buses_by_name.get(_plain_name(extended), [])

    def add_branch(
        self,
        name: str,
        ends: tuple[list[float], list[float]],
        ratings: Record,
        status: int,
        impedance: complex,
        charging: float = 0.0,
        tap: float = 0.0,
        shift: float = 0.0,
        shunts: tuple[complex, complex] = (0j, 0j),
    ) -> None:
        """Add a branch row. Its `shunts`, per unit, go to the buses if it is in service."""
        rates = [ratings.number(f"RATE{k}", 0) for k in (1, 2, 3)]
        if rates[0] < 0:
            raise ratings.error("its first rating is negative")
        if any(shunts):
            self.unswitchable[len(self.branch)] = "the shunts at its ends would stay at their buses"
        if status and any(shunts) and all(map(is_live, ends)):
            at_ends = shunts[0] * self.base_mva, shunts[1] * self.base_mva
            self.shunts[len(self.branch)] = at_ends
            for bus, shunt in zip(ends, at_ends, strict=True):
                add_shunt(bus, shunt)
        numbers = [bus[Bus.BUS_I] for bus in ends]
        physics = [impedance.real, impedance.imag, charging]
        self.branch.append([*numbers, *physics, *rates, tap, shift, status, -360, 360])
        self.names["branch"].append(name)

    def note(self, record: Record, text: str) -> None:
        """Warn once for all the records of which the same is said."""
        self._notes[text][record.line] = None

    def warnings(self) -> Iterator[str]:
        """Each note, with the lines that it is about."""
        for text, lines in self._notes.items():
            yield f"line {listed(list(lines))}: {text}"


def _plain_name(name: str) -> str:
    return " ".join(name.casefold().split())


def is_live(bus: list[float]) -> bool:
    """Whether a bus is in service."""
    return bus[Bus.BUS_TYPE] != BusType.NONE


def add_shunt(bus: list[float], admittance: complex) -> None:
    """Add to a bus's shunt the MW drawn and the MVAr injected at 1 per unit."""
    bus[Bus.GS] += admittance.real
    bus[Bus.BS] += admittance.imag
