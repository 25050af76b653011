"""Judge a dispatch by the network's own equations, in plain NumPy and without the polynomials."""

import numpy as np

from polyopf.opf.grid import Dispatch, Grid

__all__ = ["cost", "flows", "violation"]


def cost(grid: Grid, dispatch: Dispatch) -> float:
    """The true cost in $/h."""
    return float(grid.costs(dispatch.outputs).sum())


def flows(grid: Grid, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex power that enters each branch at its from end and at its to end, per unit."""
    branches = grid.branches
    near, far = voltage[branches.from_bus] / branches.ratio, voltage[branches.to_bus]
    current = (near - far) / branches.impedance
    charging = 0.5j * branches.charging
    return near * np.conj(charging * near + current), far * np.conj(charging * far - current)


def violation(grid: Grid, dispatch: Dispatch) -> tuple[float, str]:
    """The most by which a constraint is broken, per unit or in radians, and its label.

    The label is empty if nothing is broken. What is not a number is broken without limit.
    """
    buses, branches, units, couplings = grid.buses, grid.branches, grid.units, grid.couplings
    voltage, outputs = dispatch.voltage, dispatch.outputs

    def bus(what: str) -> list[str]:
        return [f"bus {number} {what}" for number in buses.id.tolist()]

    with np.errstate(all="ignore"):
        at_from, at_to = flows(grid, voltage)
        balance = (
            buses.total(units.bus, dispatch.output)
            - buses.load
            - np.abs(voltage) ** 2 * buses.shunt.conj()
            - buses.total(branches.from_bus, at_from)
            - buses.total(branches.to_bus, at_to)
        )
        turned = np.abs(np.angle(voltage * np.exp(-1j * buses.va)))
        excesses = (
            (_outside(np.abs(voltage), buses.vmin, buses.vmax), lambda: bus("voltage")),
            (_outside(outputs, units.lower, units.upper), units.output_labels),
            (np.abs(balance.real), lambda: bus("P")),
            (np.abs(balance.imag), lambda: bus("Q")),
            (np.where(buses.is_reference, turned, 0), lambda: bus("reference angle")),
            (np.abs(at_from) - branches.rating, lambda: branches.labels(" flow at from end")),
            (np.abs(at_to) - branches.rating, lambda: branches.labels(" flow at to end")),
            (_angle_excess(grid, voltage), lambda: branches.labels(" angle")),
            (
                _outside(couplings.matrix @ outputs, couplings.lower, couplings.upper),
                lambda: couplings.labels,
            ),
        )
    amounts = [np.where(np.isnan(excess), np.inf, excess) for excess, _ in excesses]
    kind = int(np.argmax([amount.max(initial=0) for amount in amounts]))
    worst = float(amounts[kind].max(initial=0))
    return (worst, excesses[kind][1]()[amounts[kind].argmax()]) if worst > 0 else (0.0, "")


def _outside(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.maximum(lower - values, values - upper)


def _angle_excess(grid: Grid, voltage: np.ndarray) -> np.ndarray:
    """The distance around the circle from each angle difference to its range."""
    branches = grid.branches
    middle, half = (branches.angmax + branches.angmin) / 2, (branches.angmax - branches.angmin) / 2
    across = voltage[branches.from_bus] * voltage[branches.to_bus].conj()
    return np.abs(np.angle(across * np.exp(-1j * middle))) - half
