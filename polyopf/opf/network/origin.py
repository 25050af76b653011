"""Where the rows of a converted network came from, and results in the source's own terms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

__all__ = ["CONSUMERS", "Element", "Limit", "Limits", "Origin"]

Rows = Sequence[Mapping[str, Any]]

CONSUMERS = ("load", "storage")
"""pandapower counts the power of these as consumed."""


@dataclass(frozen=True)
class Element:
    """Element ``index`` of the pandapower table ``kind`` is our ``row``, counted from 0.

    ``ends`` are pandapower's names for a branch's from and to ends. An end inside a transformer
    has none. ``rated`` is the current that loads each end to 100%, in MVA at 1 per unit.
    """

    kind: str
    index: int
    row: int
    ends: tuple[str | None, str | None] = (None, None)
    rated: tuple[float, float] = (math.nan, math.nan)

    def __str__(self) -> str:
        return f"{self.kind} {self.index}"


@dataclass(frozen=True)
class Limit:
    """A limit as the source has it. In the network's table it is ``value * scale``."""

    name: str
    value: float
    unit: str
    scale: float = 1.0


Limits = dict[tuple[str, int, str], list[Limit]]
"""By table, row and column name. Several may stand behind one cell, which has the tightest."""


@dataclass(frozen=True)
class Origin:
    """What the tables of a converted network do not tell. Only pandapower has elements.

    Buses joined by closed switches share a row, and auxiliary buses have no element.
    ``shunts`` gives, for a branch row, the admittances at its two ends (GS + j BS) that
    MATPOWER's branch cannot hold, such as iron losses, and that were added to its buses instead.
    ``halves`` gives the second row of each branch that is a T circuit around an auxiliary bus.
    """

    bus: tuple[Element, ...] = ()
    gen: tuple[Element, ...] = ()
    branch: tuple[Element, ...] = ()
    shunts: Mapping[int, tuple[complex, complex]] = field(default_factory=dict)
    dcline: tuple[Element, ...] = ()
    halves: Mapping[int, int] = field(default_factory=dict)
    limits: Limits = field(default_factory=dict)

    def tables(self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows = ()) -> dict[str, Any]:
        """Turn a result's lists into DataFrames named, indexed and signed like ``net.res_*``."""
        import pandas as pd

        return {
            name: pd.DataFrame(rows).set_index("index").rename_axis(None).astype(float)
            for name, rows in self.results(bus, gen, branch, dcline).items()
        }

    def results(self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows = ()) -> dict[str, Rows]:
        """The same as lists of plain rows, each with its ``index``, and None for what is absent."""
        found: dict[str, dict[int, dict[str, float]]] = {}
        for element, columns in self._values(bus, gen, branch, dcline):
            row = found.setdefault(f"res_{element.kind}", {}).setdefault(element.index, {})
            # Of the ends of a branch, the most loaded counts.
            row |= {key: max(value, row.get(key, value)) for key, value in columns.items()}
        return {
            name: [
                {"index": index} | {key: x if math.isfinite(x) else None for key, x in row.items()}
                for index, row in rows.items()
            ]
            for name, rows in found.items()
        }

    def _values(
        self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows
    ) -> Iterator[tuple[Element, dict[str, float]]]:
        for element in self.bus:
            values = _read(bus[element.row], "vm", "va_deg", "lam_p", "lam_q")
            if not bus[element.row].get("in_service", True):
                values = [math.nan] * 4
            yield element, dict(zip(("vm_pu", "va_degree", "lam_p", "lam_q"), values, strict=True))
        for element in self.gen:
            p, q = _read(gen[element.row], "pg_mw", "qg_mvar")
            sign = -1 if element.kind in CONSUMERS else 1
            if element.kind != "xward":  # its source is only a part of it
                yield element, {"p_mw": sign * p, "q_mvar": sign * q}
        voltages = {row["id"]: _read(row, "vm")[0] for row in bus}
        for element in self.branch:
            row, shunts = branch[element.row], self.shunts.get(element.row, (0j, 0j))
            for name, end, shunt, rated in zip(
                element.ends, ("from", "to"), shunts, element.rated, strict=True
            ):
                if name is None:
                    continue
                (p, q), vm = _read(row, f"p{end[0]}_mw", f"q{end[0]}_mvar"), voltages[row[end]]
                if shunt and (p or q):  # a branch that was taken out has neither
                    p, q = p + shunt.real * vm**2, q - shunt.imag * vm**2
                yield element, {f"p_{name}_mw": p, f"q_{name}_mvar": q}
                if element.kind in ("line", "trafo", "trafo3w"):
                    loading = 100 * math.hypot(p, q) / (vm * rated) if vm * rated else math.nan
                    yield element, {"loading_percent": loading}
        for element in self.dcline if dcline else ():
            pf, qf, pt, qt = _read(dcline[element.row], "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
            for name, p, q in zip(element.ends, (pf, -pt), (-qf, -qt), strict=True):
                yield element, {f"p_{name}_mw": p, f"q_{name}_mvar": q}


def _read(row: Mapping[str, Any], *keys: str) -> list[float]:
    return [math.nan if row[key] is None else row[key] for key in keys]
