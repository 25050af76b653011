"""The columns of a net as arrays, and the checks that every net must pass."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from polyopf.errors import InputError
from polyopf.opf.network.origin import Element
from polyopf.opf.network.validation import LARGEST_BUS_NUMBER, listed

BUS_COLUMNS = {
    **dict.fromkeys(("ext_grid", "gen", "sgen", "load", "storage", "motor"), ("bus",)),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("bus",)),
    **dict.fromkeys(("shunt", "ward", "xward", "switch"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
"""The elements that are modelled, and where each is connected."""

UNMODELLED = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc"),
)

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# The options of a power flow that change the network, with the values that an OPF has.
_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "tdpf": False,
    "neglect_open_switch_branches": False,
}


class Table:
    """One table of a net. Errors name an element by its index."""

    def __init__(self, net: Any, kind: str) -> None:
        self.kind, self.frame = kind, net.get(kind, pd.DataFrame())
        if not isinstance(self.frame, pd.DataFrame):
            raise InputError(f"net.{kind} is not a table")
        self.index = self.frame.index.tolist()

    def __len__(self) -> int:
        return len(self.frame)

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"net.{self.named(bad)}: {cause}")

    def named(self, chosen: np.ndarray) -> str:
        return f"{self.kind} {listed(self.frame.index[chosen].tolist())}"

    def element(self, position: int, row: int) -> Element:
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
        names = self.frame.reindex(columns=["name"])["name"].astype(object)
        return names.where(names.notna(), "").map(str).tolist()

    def numbers(self, column: str, default: float = np.nan) -> np.ndarray:
        """The `default` stands for an empty cell, and for a column that is not there."""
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
        return self.numbers(column, float(default)) != 0

    def words(self, column: str) -> np.ndarray:
        return self.frame.reindex(columns=[column])[column].astype(str).to_numpy(str)

    def range(self, low: str, high: str, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pair of limits, of which a missing one is infinite."""
        lower, upper = self.numbers(low, -np.inf), self.numbers(high, np.inf)
        self.refuse(used & (lower > upper), f"{low} is above {high}")
        return lower, upper

    def places(self, column: str, among: "Table") -> np.ndarray:
        """The position of the element that each row refers to, or -1."""
        return pd.Index(among.index, dtype=float).get_indexer(pd.Index(self.numbers(column)))

    @property
    def in_service(self) -> np.ndarray:
        return self.flags("in_service", True)


def check_net(net: Any) -> None:
    """Refuse what is not modelled, and references that lead nowhere."""
    for kind in UNMODELLED:
        table = Table(net, kind)
        table.refuse(table.in_service, "it is not modelled; take it out of service")
    for name in ("sn_mva", "f_hz"):
        if not (pd.api.types.is_number(net.get(name)) and 0 < net[name] < np.inf):
            raise InputError(f"net.{name} must be a positive number")
    for kind in ("bus", *BUS_COLUMNS):
        table = Table(net, kind)
        if len(table) and not pd.api.types.is_integer_dtype(table.frame.index.infer_objects()):
            raise InputError(f"the index of net.{kind} is not made of integers")
        table.refuse(table.frame.index.duplicated(), "the index is repeated")
    buses = Table(net, "bus")
    if not len(buses):
        raise InputError("net.bus is empty")
    index = np.array(buses.index, float)
    buses.refuse((index < 0) | (2 * index > LARGEST_BUS_NUMBER), "the index is not in 0 to 2^52")
    buses.refuse(buses.in_service & ~(buses.numbers("vn_kv") > 0), "vn_kv must be positive")
    for kind, columns in BUS_COLUMNS.items():
        table = Table(net, kind)
        for column in columns:
            table.refuse(table.places(column, buses) < 0, f"its {column} is not in net.bus")
    _check_switches(net)


def _check_switches(net: Any) -> None:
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


def not_applied(net: Any) -> Iterator[str]:
    """Warnings of what a net holds besides its elements, and a user could take to count."""
    controllers = Table(net, "controller")
    if controllers.in_service.any():
        yield f"{controllers.named(controllers.in_service)}: not run, as by runopp"
    options = net.get("user_pf_options") or {}
    if other := [name for name, usual in _OPTIONS.items() if options.get(name, usual) != usual]:
        yield f"user_pf_options {', '.join(other)}: not applied, as by runopp"
    for kind, frame in net.items():
        known = kind in BUS_COLUMNS or kind in UNMODELLED or str(kind).startswith(("_", "res_"))
        is_equipment = isinstance(frame, pd.DataFrame) and "in_service" in frame and len(frame)
        if not known and is_equipment and {"bus", "from_bus"} & set(frame.columns):
            yield f"net.{kind} is not a table that polyopf knows, and is left out"
