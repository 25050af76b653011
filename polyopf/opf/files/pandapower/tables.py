"""The columns of a net as arrays, and the checks that every net must pass."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from polyopf.errors import InputError
from polyopf.opf.network.origin import Element
from polyopf.opf.network.validation import LARGEST_BUS_NUMBER, listed

BUS_COLUMNS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(("ext_grid", "gen", "sgen", "load", "storage", "motor"), ("bus",)),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("bus",)),
    **dict.fromkeys(("shunt", "ward", "xward", "switch"), ("bus",)),
}
"""The elements that are modelled, and where each is connected."""

UNMODELLED = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc"),
)

FLEXIBLE = ("sgen", "load", "storage")
"""The elements that are dispatched if they are controllable, and are fixed loads otherwise."""

POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


class Table:
    """One table of a net. Errors name an element by its index."""

    def __init__(self, net: Any, kind: str) -> None:
        self.kind = kind
        self.frame = net.get(kind, pd.DataFrame())
        if not isinstance(self.frame, pd.DataFrame):
            raise InputError(f"net.{kind} is not a table")
        self.index = self.frame.index.tolist()

    @staticmethod
    def each(net: Any, *kinds: str) -> list["Table"]:
        """The net's tables of these names."""
        return [Table(net, kind) for kind in kinds]

    def __len__(self) -> int:
        return len(self.frame)

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise an `InputError` that names the elements under a mask, if there are any."""
        if bad.any():
            raise InputError(f"net.{self.named(bad)}: {cause}")

    def named(self, chosen: np.ndarray) -> str:
        """The elements under a mask, such as "line 3, 7"."""
        return f"{self.kind} {listed(self.frame.index[chosen].tolist())}"

    def element(self, position: int | np.integer, row: int) -> Element:
        """The element at a position of this table, which becomes `row` of the network's."""
        buses = tuple(int(column[position]) for column in self._buses)
        return Element(
            self.kind, int(self.index[position]), row, buses=buses, name=self._names[position]
        )

    @cached_property
    def _buses(self) -> list[np.ndarray]:
        if self.kind == "bus":
            return [np.array(self.index)]
        columns = ("bus", "element") if self.kind == "switch" else BUS_COLUMNS[self.kind]
        return [self.numbers(column) for column in columns]

    @cached_property
    def _names(self) -> list[str]:
        return self.words("name").tolist()

    def numbers(self, column: str, default: float = np.nan) -> np.ndarray:
        """A column as floats. `default` stands for an empty cell, and for a missing column."""
        if column not in self.frame:
            return np.full(len(self), default)
        given = self.frame[column]
        values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        self.refuse(np.isnan(values) & given.notna().to_numpy(), f"{column} is not a number")
        return np.where(np.isnan(values), default, values)

    def finite(self, column: str, used: np.ndarray) -> np.ndarray:
        """A column that the rows `used` must have; 0 in the others."""
        values = self.numbers(column)
        self.refuse(used & ~np.isfinite(values), f"{column} is missing, NaN or infinite")
        return np.where(used, values, 0.0)

    def flags(self, column: str, default: bool) -> np.ndarray:
        """A column as booleans. `default` stands for an empty cell, and for a missing column."""
        if column in self.frame and self.frame[column].dtype == bool:
            return self.frame[column].to_numpy(copy=True)
        words = pd.Series(self.words(column)).str.strip().str.lower()
        numbers = {"true": "1", "false": "0", "": str(int(default))}
        values = pd.to_numeric(words.replace(numbers), errors="coerce").to_numpy(float)
        self.refuse(np.isnan(values), f"{column} is neither True nor False")
        return values != 0

    def words(self, column: str) -> np.ndarray:
        """A column as text, which is empty where a cell is."""
        cells = self.frame.reindex(columns=[column])[column].astype(object)
        return cells.where(cells.notna(), "").astype(str).to_numpy(str)

    def range(self, low: str, high: str, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pair of limits, of which a missing one is infinite."""
        lower = self.numbers(low, -np.inf)
        upper = self.numbers(high, np.inf)
        self.refuse(used & (lower > upper), f"{low} is above {high}")
        return lower, upper

    def places(self, column: str, among: "Table") -> np.ndarray:
        """The position of the element that each row refers to, or -1."""
        return pd.Index(among.index, dtype=float).get_indexer(pd.Index(self.numbers(column)))

    @property
    def in_service(self) -> np.ndarray:
        return self.flags("in_service", True)

    @property
    def controllable(self) -> np.ndarray:
        """Which elements `runopp` would dispatch or, of an ext_grid, let change its voltage."""
        if self.kind not in ("ext_grid", "gen", *FLEXIBLE):
            return np.zeros(len(self), bool)
        return self.flags("controllable", self.kind == "gen")


def check_net(net: Any) -> None:
    """Refuse what is not modelled, and references that lead nowhere."""
    for table in Table.each(net, *UNMODELLED):
        table.refuse(table.in_service, "it is not modelled; take it out of service")
    for name in ("sn_mva", "f_hz"):
        if not (pd.api.types.is_number(net.get(name)) and 0 < net[name] < np.inf):
            raise InputError(f"net.{name} must be a positive number")
    for table in Table.each(net, "bus", *BUS_COLUMNS):
        if len(table) and not pd.api.types.is_integer_dtype(table.frame.index.infer_objects()):
            raise InputError(f"the index of net.{table.kind} is not made of integers")
        table.refuse(table.frame.index.duplicated(), "the index is repeated")
    buses = Table(net, "bus")
    if not len(buses):
        raise InputError("net.bus is empty")
    index = np.array(buses.index, float)
    buses.refuse((index < 0) | (2 * index > LARGEST_BUS_NUMBER), "the index is not in 0 to 2^52")
    buses.refuse(buses.in_service & ~(buses.numbers("vn_kv") > 0), "vn_kv must be positive")
    for table in Table.each(net, *BUS_COLUMNS):
        for column in BUS_COLUMNS[table.kind]:
            table.refuse(table.places(column, buses) < 0, f"its {column} is not in net.bus")
    _check_switches(net)


def _check_switches(net: Any) -> None:
    """Refuse a switch whose element does not exist, or does not end at its bus."""
    switches = Table(net, "switch")
    kinds = switches.words("et")
    switches.refuse(~np.isin(kinds, list(_SWITCHED)), "et is none of b, l, t and t3")
    for code, kind in _SWITCHED.items():
        table = Table(net, kind)
        # A closed switch at a branch changes nothing, so one that is left over does no harm.
        matters = (kinds == code) & (switches.flags("closed", True) == (code == "b"))
        places = switches.places("element", table)
        switches.refuse(matters & (places < 0), f"its element is not in net.{kind}")
        if code != "b" and matters.any():
            ends = np.array([table.numbers(column)[places] for column in BUS_COLUMNS[kind]])
            apart = (ends != switches.numbers("bus")).all(axis=0)
            switches.refuse(matters & apart, f"its bus is not an end of its {kind}")
