"""Charts of a result's periods. Each draws on the axes given, and returns them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from polyopf.opf import OpfResult
from polyopf.opf.elements import caption, dispatched
from polyopf.opf.states.summary import periods
from polyopf.opf.verdict import price_unit
from polyopf.report.plots import BLUE, GREY, INK, ORANGE, PALE, RED, finish

_COLOURS = BLUE, ORANGE, RED, INK


def plot_dispatch(result: OpfResult, ax: Axes) -> Axes:
    """The generators that produce most, the others together, and storage: stacked, by period."""
    power = np.array([each.generation_mw for each in periods(result)]).T
    network = result.network
    word = "" if network.origin and network.origin.is_net else "gen "
    units = sorted(dispatched(network), key=lambda unit: -power[unit.row].sum())
    layers = [
        (word + caption(network, x), power[x.row], c)
        for x, c in zip(units, _COLOURS[:3], strict=False)
    ]
    if rest := [each.row for each in units[len(layers) :]]:
        layers.append(("others", power[rest].sum(axis=0), GREY))
    own = {str(each) for each in units}
    if stores := [each["p_mw"] for each in result.storage if each["name"] not in own]:
        layers.append(("storage", np.sum(stores, axis=0), INK))
    above, below = np.zeros((2, power.shape[1]))
    for label, mw, colour in layers:
        base = np.where(mw >= 0, above, below)
        ax.stairs(
            base + mw, _edges(result, len(mw)), baseline=base, fill=True, color=colour, label=label
        )
        above = above + np.maximum(mw, 0)
        below = below + np.minimum(mw, 0)
    ax.margins(x=0)
    return _finish(ax, "MW")


def plot_charge(result: OpfResult, ax: Axes) -> Axes:
    """Each store's energy, from the start to the end of the last period."""
    for number, store in enumerate(result.storage):
        energy = [store["initial_mwh"], *store["energy_mwh"]]
        colour, label = GREY, "others" if number == len(_COLOURS) else None
        if number < len(_COLOURS):
            colour, label = _COLOURS[number], store["name"]
        ax.plot(_edges(result, len(energy) - 1), energy, color=colour, label=label)
    ax.set_ylim(bottom=0)
    return _finish(ax, "MWh")


def plot_period_prices(result: OpfResult, ax: Axes) -> Axes:
    """The median of the buses' prices in each period, within their range."""
    prices = np.array([each.prices for each in periods(result)])
    if prices.size:
        edges = _edges(result, len(prices))
        low, middle, high = np.quantile(prices, [0, 0.5, 1], axis=1)
        ax.stairs(high, edges, baseline=low, fill=True, color=PALE, label="all buses")
        ax.stairs(middle, edges, baseline=None, color=BLUE, linewidth=1.5, label="median")
        ax.use_sticky_edges = False
    return _finish(ax, price_unit(result.unit))


def _edges(result: OpfResult, count: int) -> np.ndarray:
    return np.arange(count + 1) * (result.hours or 1)


def _finish(ax: Axes, unit: str) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3, 6, 10]))
    return finish(ax, "hour", unit)
