"""Optimal power flow as a polynomial problem in the complex voltages.

    minimize    the units' costs
    subject to  Vmin^2 <= |V_k|^2 <= Vmax^2                         at each bus
                Pmin <= f_Pk(V) <= Pmax,  Qmin <= f_Qk(V) <= Qmax   at each bus
                |S_f(V)| <= rating,  |S_t(V)| <= rating             on each branch
                (or |I_f(V)|^2 and |I_t(V)|^2 <= rating^2, where ratings limit current)
                limits on angle differences, and couplings between outputs

where f_Pk + j f_Qk, the generation at bus k, is its load plus what it injects into the network.
Nothing changes when all voltages turn by one angle; the reference angle is restored afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyopf.model import Kind, Polynomials, Problem, ProblemBuilder
from polyopf.opf.grid import Grid
from polyopf.opf.legacy.angles import limit_angles
from polyopf.opf.legacy.objective import Epigraphs, minimize_polynomial_costs
from polyopf.opf.legacy.physics import Powers, squared_currents
from polyopf.opf.legacy.pools import Pools, balances
from polyopf.opf.legacy.sensitivity import without_parameters

__all__ = ["Formulation", "formulate"]


def formulate(grid: Grid) -> Formulation:
    """The variables are the voltages, then the pools that need one, then piecewise costs."""
    buses, couplings = grid.buses, grid.couplings
    powers, pools, builder = Powers.of(grid), Pools.of(grid), ProblemBuilder()
    ids = [str(number) for number in buses.id.tolist()]

    # One entry per balance: the P of every bus, then the Q of every bus.
    injection = Polynomials.concatenate([powers.injection.real, powers.injection.imag])
    load = np.concatenate([buses.load.real, buses.load.imag])
    labels = [f"bus {number} {part}" for part in "PQ" for number in ids]
    reach = np.tile(_reach(powers.injection, grid), 2)
    least, most = load - reach, load + reach

    voltage = builder.variables(
        [f"bus {number} voltage" for number in ids], Kind.COMPLEX, buses.vmin, buses.vmax, 1
    )
    bounds = pools.bounds(grid, least, most)
    shares = _declare_pools(builder, grid, pools, *bounds)
    epigraphs = Epigraphs.declare(builder, grid, pools, *bounds)
    # Extra load is a variable only until the problem is built.
    generation = injection + load + builder.variables(labels)

    totals = _balance_power(builder, grid, pools, generation, shares, (least, most), labels)
    # A pool's members have one linear price, so its first member may stand for them all.
    outputs = totals.summed(pools.first, len(pools.fixed)) + pools.fixed
    coupled = outputs.combined(couplings.matrix)
    builder.between(coupled, couplings.lower, couplings.upper, couplings.labels)
    _limit_flows(builder, grid, powers)
    _limit_currents(builder, grid)
    _limit_angle_differences(builder, grid, voltage)
    minimize_polynomial_costs(builder, grid, outputs)
    epigraphs.minimize(builder, grid, outputs)

    return Formulation(
        grid, without_parameters(builder.build(), len(labels)), powers, pools, epigraphs
    )


def _reach(power: Polynomials, grid: Grid) -> np.ndarray:
    """A bound on the modulus of each power, from the voltage limits alone."""
    return abs(power)(grid.buses.vmax)


def _declare_pools(
    builder: ProblemBuilder, grid: Grid, pools: Pools, lower: np.ndarray, upper: np.ndarray
) -> Polynomials:
    chosen, labels = pools.is_variable, grid.units.output_labels()
    first, lower, upper = pools.first[chosen], lower[chosen], upper[chosen]
    others = np.bincount(pools.pool)[chosen] - 1
    names = [labels[i] + f" and {k} more" * bool(k) for i, k in zip(first, others, strict=True)]
    nominal = np.clip(0, lower, upper)
    boxed = np.isfinite(lower) & np.isfinite(upper)
    nominal[boxed] = (lower[boxed] + upper[boxed]) / 2
    kind = np.where(grid.costs.is_conic[first], Kind.LINEAR, Kind.REAL)
    return builder.variables(names, kind, lower, upper, nominal)


def _balance_power(
    builder: ProblemBuilder,
    grid: Grid,
    pools: Pools,
    generation: Polynomials,
    shares: Polynomials,
    reachable: tuple[np.ndarray, np.ndarray],
    labels: list[str],
) -> Polynomials:
    """Keep each bus's generation within its units' limits; return each pool's total."""
    count, balance, chosen = generation.count, balances(grid), pools.is_variable
    lower = np.bincount(balance, grid.units.lower, count)
    upper = np.bincount(balance, grid.units.upper, count)
    # Files write "no limit" as a huge number. The voltage limits imply it, and it spoils scaling.
    lower, upper = (
        np.where((lower < upper) & (lower < reachable[0]), -np.inf, lower),
        np.where((lower < upper) & (upper > reachable[1]), np.inf, upper),
    )
    is_split = np.bincount(pools.balance[chosen], minlength=count) > 0
    for mask, redundant in ((~is_split, False), (is_split, True)):
        named = [labels[i] for i in np.flatnonzero(mask)]
        builder.between(generation[mask], lower[mask], upper[mask], named, redundant)

    free = generation - np.bincount(balance, pools.fixed, count)
    shared = shares.summed(pools.balance[chosen], count)
    named = [labels[i] for i in np.flatnonzero(is_split)]
    builder.zero(free[is_split] - shared[is_split], named)
    totals = Polynomials.concatenate([shares, free[pools.balance[~chosen]]])
    return totals[np.argsort(np.argsort(~chosen, kind="stable"))]


def rated_ends(grid: Grid, powers: Powers) -> list[np.ndarray]:
    """Masks of the from ends and of the to ends whose flows could exceed their ratings."""
    return [grid.branches.rating < _reach(power, grid) for power in (powers.at_from, powers.at_to)]


def _limit_flows(builder: ProblemBuilder, grid: Grid, powers: Powers) -> None:
    ends = (powers.at_from, "from"), (powers.at_to, "to")
    for (power, end), rated in zip(ends, rated_ends(grid, powers), strict=True):
        branches, flow = grid.branches[rated], power[rated]
        rating = Polynomials.constants(branches.rating)
        builder.norm([flow.real, flow.imag], rating, branches.labels(f" flow at {end} end"))


def _limit_currents(builder: ProblemBuilder, grid: Grid) -> None:
    for end, name in enumerate(("from", "to")):
        branches = grid.branches[np.isfinite(grid.branches.max_current[:, end])]
        if not len(branches):
            continue
        limit, squared = branches.max_current[:, end], squared_currents(branches, end)
        rated = limit**2 < _reach(squared, grid)
        # Near the limit this is `limit - |I|`, so a solver's tolerance is one on the current.
        slack = (limit**2 - squared) * (0.5 / limit)
        builder.nonnegative(slack[rated], branches[rated].labels(f" current at {name} end"))


def _limit_angle_differences(builder: ProblemBuilder, grid: Grid, voltage: Polynomials) -> None:
    buses, branches = grid.buses, grid.branches[grid.branches.has_angle_limit]
    ends = voltage[branches.from_bus], voltage[branches.to_bus]
    if len(branches):
        limit_angles(builder, *ends, branches.angmin, branches.angmax, branches.labels(" angle"))

    further = np.setdiff1d(np.flatnonzero(buses.is_reference), grid.anchors)
    anchor = grid.anchors[grid.island[further]]
    apart = buses.va[further] - buses.va[anchor]
    labels = [f"bus {number} reference angle" for number in buses.id[further]]
    if len(further):
        limit_angles(builder, voltage[further], voltage[anchor], apart, apart, labels)


@dataclass(frozen=True, eq=False)
class Formulation:
    """A grid's `problem`, and the parts that it was made from."""

    grid: Grid
    problem: Problem
    powers: Powers
    pools: Pools
    epigraphs: Epigraphs
