"""MATPOWER's tables, as they grow record by record."""

from collections import defaultdict
from collections.abc import Iterator

from polyopf.opf.files.psse.records import Record
from polyopf.opf.network.columns import Bus, BusType
from polyopf.opf.network.validation import listed


class Tables:
    """`bus` is by number. `shunts` is as in `Origin`, and `names` holds each row's name."""

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.bus: dict[int, list[float]] = {}
        self.gen: list[list[float]] = []
        self.branch: list[list[float]] = []
        self.dcline: list[list[float]] = []
        self.names: dict[str, list[str]] = defaultdict(list)
        self.shunts: dict[int, tuple[complex, complex]] = {}
        self._notes: dict[str, dict[int, None]] = defaultdict(dict)

    def bus_of(self, record: Record, name: str) -> list[float]:
        """The row of the bus that a field names. A minus sign only marks the metered end."""
        number = abs(record.number(name))
        if not number.is_integer() or int(number) not in self.bus:
            raise record.error(f"bus {number:.16g} ({name}) is not in the bus data")
        return self.bus[int(number)]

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
        """The `shunts`, per unit, stand at the buses and are in service with the branch."""
        rates = [ratings.number(f"RATE{k}", 0) for k in (1, 2, 3)]
        if rates[0] < 0:
            raise ratings.error("its first rating is negative")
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
        for text, lines in self._notes.items():
            yield f"line {listed(list(lines))}: {text}"


def is_live(bus: list[float]) -> bool:
    return bus[Bus.BUS_TYPE] != BusType.NONE


def add_shunt(bus: list[float], admittance: complex) -> None:
    """MW drawn and MVAr injected at 1 per unit."""
    bus[Bus.GS] += admittance.real
    bus[Bus.BS] += admittance.imag
