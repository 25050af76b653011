"""The network, drawn with its raised buses and binding limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from polyopf.opf import OpfResult
from polyopf.opf.network.columns import Bus
from polyopf.report.placement import place
from polyopf.report.plots import BLUE, GREY, INK, ORANGE, RED, given_or_new, legend_above

_MOST_LABELS = 60


def plot_network(result: OpfResult, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Buses and branches, placed by how they connect. Returns the axes, which are new if None."""
    ax, numbers = given_or_new(ax), result.network.bus[:, Bus.BUS_I]
    by_number = np.argsort(numbers)

    def rows_of(buses: Any) -> np.ndarray:
        return by_number[np.searchsorted(numbers, buses, sorter=by_number)]

    def binding(element: str) -> np.ndarray:
        rows = [row["row"] - 1 for row in result.binding if row["element"] == element]
        return np.unique(np.array(rows, dtype=int))

    links = result.branch + [row for row in result.dcline if row["in_service"]]
    ends = rows_of([(row["from"], row["to"]) for row in links]).reshape(-1, 2)
    live = np.array([row["in_service"] for row in links], dtype=bool)
    direct = np.arange(len(links)) >= len(result.branch)
    at = place(len(numbers), ends)
    size = float(np.clip(45 / np.sqrt(len(numbers)), 1.2, 8))
    mark, width = max(size, 3.0), float(np.clip(size / 5, 0.25, 1.2))

    def lines(chosen: np.ndarray, label: str | None, **style: Any) -> None:
        # One broken line is far smaller in SVG than a line for each branch.
        points = np.insert(at[ends[chosen]], 2, complex(np.nan, np.nan), axis=1).ravel()
        if points.size:
            ax.plot(points.real, points.imag, label=label, **{"linewidth": width, **style})

    def dots(rows: np.ndarray, label: str | None, marker: str, **style: Any) -> None:
        points = at[np.unique(rows)]
        if points.size:
            ax.plot(points.real, points.imag, marker, label=label, **{"mew": 0, **style})

    generators = rows_of([row["bus"] for row in result.gen if row["in_service"]])
    limited = rows_of([result.gen[row]["bus"] for row in binding("gen")])
    raised = rows_of([bus for each in result.relaxation.rounds for bus in each.raised])
    square = min(mark, 1.8 * size)
    dots(raised, "raised order", "o", color=ORANGE, markersize=2.3 * mark, alpha=0.75)
    lines(live & ~direct, None, color=GREY)
    lines(~live, "out of service", color=GREY, linestyle=":")
    lines(direct, "DC line", color=BLUE, linestyle="--")
    dots(np.arange(len(at)), None, "o", color="#566372", markersize=0.75 * size)
    free = np.setdiff1d(generators, limited)
    dots(free, "generator", "s", color=BLUE, mfc="white", markersize=square, mew=width * 1.2)
    dots(limited, "generator at a limit", "s", color=BLUE, markersize=square * 1.1)
    dots(binding("bus"), "voltage at a limit", "D", color=RED, markersize=0.65 * mark + 0.6)
    lines(binding("branch"), "branch at a limit", color=RED, linewidth=2.4, solid_capstyle="round")

    if len(at) <= _MOST_LABELS:
        for number, point, way in zip(numbers, at, _open_directions(at, ends), strict=True):
            offset = way * (0.6 * size + 6.5 + 1.3 * len(f"{number:.0f}") * abs(way.real))
            ax.annotate(
                f"{number:.0f}",
                (point.real, point.imag),
                (offset.real, offset.imag),
                textcoords="offset points",
                ha="center",
                va="center",
                color=INK,
                fontsize=10,
            )
    ax.margins(*((0.06, 0.1) if len(at) <= _MOST_LABELS else (0.02, 0.03)))
    ax.set_axis_off()
    if legend and ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax


def _open_directions(at: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each bus, the unit vector that points farthest from its branches and close buses."""
    ways = np.exp(2j * np.pi * (np.arange(24) + 6) / 24)
    apart = np.abs(at[:, None] - at)
    close = np.argwhere((apart > 0) & (apart < 0.08 * apart.max()))
    bus, other = np.vstack([ends, ends[:, ::-1], close]).T
    clearance = np.full((len(at), len(ways)), np.pi)
    np.minimum.at(clearance, bus, np.abs(np.angle((at[other] - at[bus])[:, None] / ways)))
    return ways[clearance.argmax(axis=1)]
