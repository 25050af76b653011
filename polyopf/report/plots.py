"""Charts of a result. Each draws on the axes given, or on new ones, and returns them.

Buses appear by number: no text from a user's file reaches Matplotlib, which would read it as TeX.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from polyopf.opf import OpfResult
from polyopf.opf.elements import elements
from polyopf.opf.network.columns import Bus
from polyopf.opf.verdict import price_unit
from polyopf.search.rank_one import RANK_ONE_RATIO

# Told apart with any colour vision.
BLUE = "#1f66b0"
ORANGE = "#f0a830"
RED = "#c8372d"
INK = "#1c2530"
GREY = "#8793a1"
PALE = "#e6ebf1"

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SMALLEST_MISMATCH = 1e-12  # MVA; a logarithmic axis has no zero


def plot_bound(result: OpfResult, ax: Axes | None = None) -> Axes:
    """The best bound after each round, beside the cost of the network that was relaxed."""
    ax = given_or_new(ax)
    relaxation = result.relaxation
    sign = -1 if result.maximize else 1
    bounds = sign * _floats(each.lower_bound for each in relaxation.rounds)
    if np.isnan(bounds).all():
        return _nothing(ax, "No round gave a finite bound")
    _by_round(ax, bounds, "upper bound" if result.maximize else "lower bound")
    if relaxation.cost is not None:
        label = "feasible cost" if result.unit else "feasible value"
        ax.axhline(sign * relaxation.cost, color=INK, linestyle="--", linewidth=1, label=label)
    finish(ax, "round", result.unit or "objective")
    _plain_numbers(ax, result.options.gap)
    return ax


def plot_mismatch(result: OpfResult, ax: Axes | None = None) -> Axes:
    """The largest power mismatch between each round's relaxation and its nearest voltages."""
    ax = given_or_new(ax)
    mismatch = _floats(each.max_mismatch_mva for each in result.relaxation.rounds)
    if np.isnan(mismatch).all():
        return _nothing(ax, "No round measured a mismatch")
    _by_round(ax, np.maximum(mismatch, _SMALLEST_MISMATCH), "largest mismatch")
    ax.axhline(
        result.options.mismatch or 0, color=INK, linestyle="--", linewidth=1, label="tolerance"
    )
    _logarithmic(ax)
    return finish(ax, "round", "MVA")


def plot_eigenvalue_ratios(result: OpfResult, ax: Axes | None = None) -> Axes:
    """Each clique's largest over its second eigenvalue, sorted, in the first and last rounds."""
    ax = given_or_new(ax)
    rounds = [
        (number, each.eigenvalue_ratios)
        for number, each in enumerate(result.relaxation.rounds, 1)
        if each.eigenvalue_ratios
    ]
    if not rounds:
        return _nothing(ax, "No round solved a semidefinite program")
    shown = {GREY: rounds[0], BLUE: rounds[-1]} if len(rounds) > 1 else {BLUE: rounds[0]}
    for colour, (number, ratios) in shown.items():
        x = np.arange(len(ratios)) + 1
        y = np.sort(np.maximum(ratios, 1))
        ax.plot(
            x, y, "o", color=colour, markersize=_marker_size(len(x)), mew=0, label=f"round {number}"
        )
    ax.axhline(RANK_ONE_RATIO, color=INK, linestyle="--", linewidth=1, label="rank one above")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    _logarithmic(ax)
    return finish(ax, "cliques, sorted", "first / second eigenvalue")


def plot_voltages(result: OpfResult, ax: Axes | None = None) -> Axes:
    """Each bus's voltage magnitude within its limits, in the order of the file."""
    ax = given_or_new(ax)
    buses = [each for each in elements(result.network, "bus") if result.bus[each.row]["in_service"]]
    if result.cost is None:
        return _nothing(ax, "There is no dispatch")
    live = np.array([each.row for each in buses])
    vm = _floats(result.bus[row]["vm"] for row in live)
    x = np.arange(len(live))
    held = np.isin(live + 1, [row["row"] for row in result.binding if row["element"] == "bus"])
    # A limit far from every voltage would flatten the picture.
    reach = max(np.ptp(vm), 0.1)
    limits = result.network.bus[live][:, [Bus.VMIN, Bus.VMAX]]
    lower, upper = np.repeat(limits.clip(vm.min() - reach, vm.max() + reach), 2, axis=0).T
    edges = (x[:, None] + [-0.5, 0.5]).ravel()
    ax.fill_between(edges, lower, upper, color=PALE, linewidth=0, label="allowed")
    ax.plot(x[~held], vm[~held], "o", color=BLUE, markersize=_marker_size(len(x)), mew=0)
    if held.any():
        size = max(_marker_size(len(x)), 3)
        ax.plot(x[held], vm[held], "D", color=RED, markersize=size, mew=0, label="at a limit")
    _bus_ticks(ax, [each.index for each in buses])
    finish(ax, "bus", "per unit")
    # Where a limit was cut off, the band runs to the edge.
    low, high = ax.get_ylim()
    ax.set_ylim(
        lower.min() if limits.min() < lower.min() else low,
        upper.max() if limits.max() > upper.max() else high,
    )
    return ax


def plot_prices(result: OpfResult, ax: Axes | None = None) -> Axes:
    """The marginal cost of active power at each bus, in the order of the file."""
    ax = given_or_new(ax)
    prices = {each.index: result.bus[each.row]["lam_p"] for each in elements(result.network, "bus")}
    prices = {bus: price for bus, price in prices.items() if price is not None}
    if not prices:
        return _nothing(ax, "There are no prices")
    ax.plot(list(prices.values()), "o", color=BLUE, markersize=_marker_size(len(prices)), mew=0)
    _bus_ticks(ax, list(prices))
    finish(ax, "bus", price_unit(result.unit))
    _plain_numbers(ax, 1e-3)
    return ax


def given_or_new(ax: Axes | None) -> Axes:
    """These axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it chooses a window system, which a report does without

    return pyplot.subplots(layout="constrained")[1]


def _floats(values: Iterable[float | None]) -> np.ndarray:
    return np.array(list(values), dtype=float)


def _marker_size(count: int) -> float:
    """The size of a marker, in points, when there are `count` of them."""
    return float(np.clip(40 / np.sqrt(count), 1.8, 6))


def _by_round(ax: Axes, values: np.ndarray, label: str) -> None:
    known = np.flatnonzero(~np.isnan(values))
    ax.plot(known + 1, values[known], "o-", color=BLUE, markersize=5, label=label)
    ax.set_xlim(0.5, len(values) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _bus_ticks(ax: Axes, numbers: Sequence[int]) -> None:
    fitting = max(36 // (len(str(max(numbers))) + 2), 2)
    places = range(0, len(numbers), -(-len(numbers) // fitting))
    ax.set_xticks(places, [str(numbers[place]) for place in places])
    ax.set_xlim(-0.5 - 0.01 * len(numbers), 1.01 * len(numbers) - 0.5)


def _logarithmic(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = np.log10(ax.dataLim.intervaly)
    ax.set_ylim(10 ** np.floor(low - 0.1), 10 ** np.ceil(high + 0.1))
    power = FuncFormatter(lambda y, _: "10" + str(round(np.log10(y))).translate(_SUPERSCRIPTS))
    ax.yaxis.set_major_formatter(power)
    ax.yaxis.set_minor_locator(NullLocator())


def _plain_numbers(ax: Axes, least_share: float) -> None:
    """Ticks written in full, over a range wide enough that rounding does not look like a trend."""
    low, high = ax.dataLim.intervaly
    middle = (low + high) / 2
    half = max(0.58 * (high - low), max(least_share, 1e-9) * max(abs(middle), 1))
    ax.set_ylim(middle - half, middle + half)
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    decimals = max(-int(np.floor(np.log10(np.diff(ax.get_yticks())[0]) + 0.01)), 0)
    spec = f"z,.{decimals}f" if abs(middle) + half < 1e12 else ".6g"
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: format(y, spec)))


def finish(ax: Axes, across: str, up: str) -> Axes:
    """Label the horizontal and vertical axes, and add the grid and the legend."""
    ax.set_xlabel(across)
    ax.set_ylabel(up, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=PALE)
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend in a row above the axes, where it hides no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.02),
        ncols=3,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.5,
        handletextpad=0.5,
    )


def _nothing(ax: Axes, reason: str) -> Axes:
    """Write why there is no chart in its place."""
    ax.text(0.5, 0.5, reason, color=GREY, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
