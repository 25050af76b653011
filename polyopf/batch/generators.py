"""The columns of a scenario that change generators: their limits and their polynomial costs."""

from dataclasses import replace

import numpy as np

from polyopf.errors import InputError
from polyopf.opf import Network
from polyopf.opf.elements import dispatched
from polyopf.opf.files.sheets import read_number
from polyopf.opf.network.columns import Cost, CostModel, Gen

LIMITS = {"pmin_mw": Gen.PMIN, "pmax_mw": Gen.PMAX, "qmin_mvar": Gen.QMIN, "qmax_mvar": Gen.QMAX}
DEGREES = {"c0": 0, "c1": 1, "c2": 2}
QUANTITIES = (*LIMITS, *DEGREES)


class Generators:
    """Finds the row, counted from 1, of the generator that a scenario names."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._elements = dispatched(network)
        self._is_net = bool(network.origin and network.origin.is_net)

    def name_of(self, number: int) -> str:
        """The name for the heading "gen 2": that row, or in a net that element of its gen table."""
        return f"gen {number}" if self._is_net else str(number)

    def row(self, quantity: str, name: str | None, bus: int | None) -> int:
        """The generator whose quantity is to change, given its `name`, its `bus`, or both.

        The name is its row, or in a pandapower net such as "sgen 3".
        """
        if name is None and bus is None:
            raise InputError(f"{quantity} needs a gen, or the bus of one")
        found = [each for each in self._elements if bus in (None, each.buses[0])]
        if name is None:
            found = [each for each in found if each.sign > 0]
        elif self._is_net:
            found = [each for each in found if str(each) == " ".join(name.lower().split())]
        else:
            number = read_number(name, None)
            found = [each for each in found if each.index == number]
        at = "" if bus is None else f" at bus {bus}"
        if not found:
            like = "; name it like 'sgen 3'" * (self._is_net and name is not None)
            raise InputError(f"the case has no generator{f' {name}' * bool(name)}{at}{like}")
        if len(found) > 1:
            several = ", ".join(map(str, found))
            raise InputError(f"there are several generators{at}; choose in a column gen: {several}")
        (element,) = found
        if element.sign < 0:
            raise InputError(f"{element} counts what it consumes, and is no generator")
        if quantity in DEGREES:
            costs = self._network.gencost
            if costs is None or costs[element.row, Cost.MODEL] != CostModel.POLYNOMIAL:
                raise InputError(f"{element} has no polynomial cost whose {quantity} could change")
        return element.row + 1


def with_generators(network: Network, changes: list[tuple[str, int, float]]) -> Network:
    """The network with new values for some quantities of the generators in some rows (from 1)."""
    gen = network.gen.copy()
    costs = None if network.gencost is None else network.gencost.copy()
    for quantity, row, value in changes:
        if quantity in LIMITS:
            gen[row - 1, LIMITS[quantity]] = value
        else:
            assert costs is not None
            costs = _with_coefficient(costs, row - 1, DEGREES[quantity], value)
    return replace(network, gen=gen, gencost=costs)


def _with_coefficient(costs: np.ndarray, row: int, degree: int, value: float) -> np.ndarray:
    """A cost table with one coefficient of a polynomial set. It is widened if it must be."""
    given = costs[row, Cost.COST :][: int(costs[row, Cost.NCOST])]
    coefficients = np.pad(given, (max(degree + 1 - len(given), 0), 0))
    coefficients[-1 - degree] = value
    end = Cost.COST + len(coefficients)
    if end > costs.shape[1]:
        costs = np.pad(costs, ((0, 0), (0, end - costs.shape[1])))
    costs[row, Cost.NCOST] = len(coefficients)
    costs[row, Cost.COST : end] = coefficients
    return costs
