"""Where the rows of a converted network came from, and results in the source's own terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

__all__ = ["Element", "Origin"]

Rows = Sequence[Mapping[str, Any]]

# pandapower counts the power of these as consumed.
_CONSUMERS = ("load", "storage")


@dataclass(frozen=True)
class Element:
    """Element ``index`` of the pandapower table ``kind`` is our ``row``, counted from 0.

    ``ends`` are pandapower's names for a branch's from and to ends. The star point of a
    three-winding transformer, which takes three rows, has none.
    """

    kind: str
    index: int
    row: int
    ends: tuple[str | None, str | None] = (None, None)


@dataclass(frozen=True)
class Origin:
    """The pandapower elements behind the rows of a network's bus, gen and branch tables.

    Buses joined by closed switches share a row. The converter's auxiliary buses have no element.
    ``shunts`` gives, for a branch row, the admittances at its two ends (GS + j BS) that
    MATPOWER's branch cannot hold, such as iron losses, and that were added to its buses instead.
    """

    bus: tuple[Element, ...]
    gen: tuple[Element, ...]
    branch: tuple[Element, ...]
    shunts: Mapping[int, tuple[complex, complex]]

    def tables(self, bus: Rows, gen: Rows, branch: Rows) -> dict[str, Any]:
        """Turn a result's lists into DataFrames named, indexed and signed like ``net.res_*``."""
        import pandas as pd

        found: dict[str, dict[int, dict[str, float]]] = {}

        def put(element: Element, **columns: float) -> None:
            found.setdefault(f"res_{element.kind}", {}).setdefault(element.index, {}).update(
                columns
            )

        for element in self.bus:
            vm, va, lam_p, lam_q = _read(bus[element.row], "vm", "va_deg", "lam_p", "lam_q")
            put(element, vm_pu=vm, va_degree=va, lam_p=lam_p, lam_q=lam_q)
        for element in self.gen:
            p, q = _read(gen[element.row], "pg_mw", "qg_mvar")
            sign = -1 if element.kind in _CONSUMERS else 1
            put(element, p_mw=sign * p, q_mvar=sign * q)
        by_id = {row["id"]: row for row in bus}
        for element in self.branch:
            row, shunts = branch[element.row], self.shunts.get(element.row, (0j, 0j))
            for name, end, shunt in zip(element.ends, ("from", "to"), shunts, strict=True):
                if name is None:
                    continue
                p, q = _read(row, f"p{end[0]}_mw", f"q{end[0]}_mvar")
                if shunt and (p or q):  # a branch that was taken out has neither
                    (vm,) = _read(by_id[row[end]], "vm")
                    p, q = p + shunt.real * vm**2, q - shunt.imag * vm**2
                put(element, **{f"p_{name}_mw": p, f"q_{name}_mvar": q})
        return {name: pd.DataFrame.from_dict(rows, orient="index") for name, rows in found.items()}


def _read(row: Mapping[str, Any], *keys: str) -> list[float]:
    return [math.nan if row[key] is None else row[key] for key in keys]
