"""Judge a dispatch by the network's own equations, in plain NumPy and without the polynomials."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.opf.grid.grid import Dispatch, Grid, components

__all__ = ["cost", "currents", "distributed_flows", "flows", "surplus", "violation"]

# In sharing a flow, a zero impedance counts as this part of the least other one: it takes nearly
# all of the flow, and the equations stay well conditioned.
ZERO_IMPEDANCE_SHARE = 1e-4


def cost(grid: Grid, dispatch: Dispatch) -> float:
    """The true cost in $/h."""
    return float(grid.costs(dispatch.outputs).sum())


def flows(grid: Grid, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex power that enters each branch at its from end and at its to end, per unit.

    Voltages do not tell what passes through a zero impedance: `distributed_flows` adds that.
    """
    branches = grid.branches
    near, far = voltage[branches.from_bus] / branches.ratio, voltage[branches.to_bus]
    current = (near - far) / np.where(branches.impedance == 0, np.inf, branches.impedance)
    charging = 0.5j * branches.charging
    return near * np.conj(charging * near + current), far * np.conj(charging * far - current)


def distributed_flows(
    grid: Grid, dispatch: Dispatch, carriers: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`flows`, with each bus's surplus sent without loss over the branches under a mask.

    By default those are the branches of zero impedance. Parallel paths share by admittance, and
    what does not add up to zero stays at the first of the buses that the carriers join.
    """
    at_from, at_to = flows(grid, dispatch.voltage)
    carriers = grid.branches.impedance == 0 if carriers is None else carriers
    if not carriers.any():
        return at_from, at_to
    lines, count = grid.branches[carriers], len(grid.buses)
    size = np.abs(lines.impedance)
    least = ZERO_IMPEDANCE_SHARE * size[size > 0].min(initial=1.0)
    places = np.repeat(np.arange(len(lines)), 2), lines.ends.ravel()
    incidence = sparse.csc_array((np.tile([1.0, -1.0], len(lines)), places), (len(lines), count))
    free = np.ones(count, bool)
    free[np.unique(components(count, lines.ends), return_index=True)[1]] = False
    if free.any():
        conducting = sparse.diags_array(least / np.maximum(size, least)) @ incidence[:, free]
        laplacian = (incidence[:, free].T @ conducting).astype(complex).tocsc()
        left = surplus(grid, dispatch, at_from, at_to)
        through = conducting @ splu(laplacian).solve(left[free])
        at_from[carriers] += through
        at_to[carriers] -= through
    return at_from, at_to


def currents(grid: Grid, voltage: np.ndarray, at_from: np.ndarray, at_to: np.ndarray) -> np.ndarray:
    """`|S| / |V|` at the ends that have a limit on current, and 0 at others: (2, branches)."""
    limited, size = np.isfinite(grid.branches.max_current.T), np.abs(voltage[grid.branches.ends.T])
    return np.divide(np.abs([at_from, at_to]), size, np.zeros(size.shape), where=limited)


def violation(grid: Grid, dispatch: Dispatch) -> tuple[float, str]:
    """The most by which a constraint is broken, per unit or in radians, and its label.

    The label is empty if nothing is broken. What is not a number is broken without limit.
    """
    buses, branches, units, couplings = grid.buses, grid.branches, grid.units, grid.couplings
    voltage, outputs = dispatch.voltage, dispatch.outputs

    def bus(what: str) -> list[str]:
        return [f"bus {number} {what}" for number in buses.id.tolist()]

    with np.errstate(all="ignore"):
        at_from, at_to = distributed_flows(grid, dispatch)
        balance = surplus(grid, dispatch, at_from, at_to)
        drop = np.abs(voltage[branches.from_bus] / branches.ratio - voltage[branches.to_bus])
        offset, half = branches.angle_offsets(branches.angles(voltage))
        overload = currents(grid, voltage, at_from, at_to) - branches.max_current.T
        turned = np.abs(np.angle(voltage * np.exp(-1j * buses.va)))
        excesses = (
            (_outside(np.abs(voltage), buses.vmin, buses.vmax), lambda: bus("voltage")),
            (_outside(outputs, units.lower, units.upper), units.output_labels),
            (np.abs(balance.real), lambda: bus("P")),
            (np.abs(balance.imag), lambda: bus("Q")),
            (np.where(buses.is_reference, turned, 0), lambda: bus("reference angle")),
            (np.abs(at_from) - branches.rating, lambda: branches.labels(" flow at from end")),
            (np.abs(at_to) - branches.rating, lambda: branches.labels(" flow at to end")),
            (overload[0], lambda: branches.labels(" current at from end")),
            (overload[1], lambda: branches.labels(" current at to end")),
            (np.abs(offset) - half, lambda: branches.labels(" angle")),
            (np.where(branches.impedance == 0, drop, 0), lambda: branches.labels(" voltage drop")),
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


def surplus(grid: Grid, dispatch: Dispatch, at_from: np.ndarray, at_to: np.ndarray) -> np.ndarray:
    """Each bus's generation, less all that leaves it."""
    buses = grid.buses
    return (
        buses.total(grid.units.bus, dispatch.output)
        + dispatch.injected
        - buses.load
        - np.abs(dispatch.voltage) ** 2 * buses.shunt.conj()
        - buses.total(grid.branches.from_bus, at_from)
        - buses.total(grid.branches.to_bus, at_to)
    )
