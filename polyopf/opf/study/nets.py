"""A pandapower net's elements in a model, by the net's own tables, indices, columns and signs."""

from collections import defaultdict
from types import SimpleNamespace
from typing import Any

from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus
from polyopf.opf.network.origin import Element
from polyopf.opf.study.tables import Table, Tables


class NetTables:
    """Each attribute is a table of the net, such as `line`, with its elements that are decided.

    A bus is the model's bus. Other elements have the power columns of the net's `res_` tables:
    `p_mw` and `q_mvar`, or those of each end, such as `p_from_mw` and `q_hv_mvar`.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._origin = origin = tables.grid.origin
        if not origin.is_net:
            raise InputError("the case is not a pandapower net: use bus, gen and branch")
        network = tables.grid.network
        self._elements: dict[str, dict[int, list[Element]]] = defaultdict(dict)
        for elements, is_live in (
            (origin.bus, lambda row: network.bus[row, Bus.BUS_I] in tables.bus),
            (origin.gen, lambda row: row + 1 in tables.gen),
            (origin.branch, lambda row: row + 1 in tables.branch),
        ):
            for each in elements:
                if is_live(each.row):
                    self._elements[each.kind].setdefault(each.index, []).append(each)

    def __getattr__(self, kind: str) -> Table[Any]:
        if kind.startswith("_"):
            raise AttributeError(kind)
        if kind not in self._elements and kind not in self._origin.counts:
            raise InputError(
                f"the model has no table net.{kind}; it has {', '.join(self.__dir__())}"
            )

        def missing(index: int) -> str:
            cause = "is not in the net, or is out of service"
            if kind in ("sgen", "load", "storage"):
                cause = "is not in the net, is out of service, or is not controllable"
            return f"{kind} {index} {cause}"

        return Table(f"net.{kind}", self._elements.get(kind, {}), self._entry, missing)

    def __dir__(self) -> list[str]:
        return sorted(self._elements)

    def _entry(self, _: int, elements: list[Element]) -> Any:
        """The entry of one element, which may have become several rows."""
        tables = self._tables
        network = tables.grid.network
        first = elements[0]
        if first.kind == "bus":
            return tables.bus[network.bus[first.row, Bus.BUS_I]]
        if not any(first.ends) and not any(elements[-1].ends):
            gen = tables.gen[first.row + 1]
            return SimpleNamespace(p_mw=first.sign * gen.p, q_mvar=first.sign * gen.q)
        columns = {}
        for element in elements:
            branch = tables.branch[element.row + 1]
            flows = (branch.pf, branch.qf), (branch.pt, branch.qt)
            buses = network.branch[element.row, [Branch.F_BUS, Branch.T_BUS]]
            shunts = self._origin.shunts.get(element.row, (0j, 0j))
            for name, (p, q), bus, shunt in zip(element.ends, flows, buses, shunts, strict=True):
                if name is not None:
                    level = tables.bus[bus].vm ** 2
                    columns[f"p_{name}_mw"] = p + shunt.real * level
                    columns[f"q_{name}_mvar"] = q - shunt.imag * level
        return SimpleNamespace(**columns)
