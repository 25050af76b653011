"""The network, drawn with its raised buses and binding limits."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from polyopf.opf import OpfResult
from polyopf.opf.elements import dispatched, elements
from polyopf.opf.network.origin import Element, Origin
from polyopf.report.placement import place
from polyopf.report.plots import BLUE, GREY, INK, ORANGE, RED, given_or_new, legend_above

_MOST_LABELS = 60


def plot_network(result: OpfResult, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Buses and branches, placed by how they connect. Returns the axes, which are new if None."""
    ax = given_or_new(ax)
    buses = elements(result.network, "bus")
    numbers = [each.index for each in buses]
    node = {number: place for place, number in enumerate(numbers)}
    binding = {(row["element"], row["row"] - 1) for row in result.binding if row.get("row")}
    links = _links(result, binding)
    ends = np.array([(node[start], node[end]) for start, end, _ in links], int).reshape(-1, 2)
    states = np.array([state for _, _, state in links], str)
    at = place(len(numbers), ends)
    size = float(np.clip(45 / np.sqrt(len(numbers)), 1.2, 8))
    mark = max(size, 3.0)
    width = float(np.clip(size / 5, 0.25, 1.2))

    def lines(state: str, **style: Any) -> None:
        # One broken line is far smaller in SVG than a line for each branch.
        points = np.insert(at[ends[states == state]], 2, complex(np.nan, np.nan), axis=1).ravel()
        if points.size:
            ax.plot(points.real, points.imag, label=state or None, **{"linewidth": width, **style})

    def dots(chosen: Iterable[int], label: str | None, marker: str, **style: Any) -> None:
        points = at[sorted({node[number] for number in chosen if number in node})]
        if points.size:
            ax.plot(points.real, points.imag, marker, label=label, **{"mew": 0, **style})

    units = [each for each in dispatched(result.network) if result.gen[each.row]["in_service"]]
    limited = {each.buses[0] for each in units if ("gen", each.row) in binding}
    free = {each.buses[0] for each in units} - limited
    raised = {bus for each in result.relaxation.rounds for bus in each.raised}
    at_limit = [each.index for each in buses if ("bus", each.row) in binding]
    unit = "dispatched element" if any(each.sign < 0 for each in units) else "generator"
    square = min(mark, 1.8 * size)
    dots(raised, "raised order", "o", color=ORANGE, markersize=2.3 * mark, alpha=0.75)
    lines("", color=GREY)
    lines("closed switch", color=INK)
    lines("open switch", color=INK, linestyle=(0, (0.8, 0.8)), linewidth=2 * width)
    lines("out of service", color=GREY, linestyle=":")
    lines("DC line", color=BLUE, linestyle="--")
    dots(numbers, None, "o", color="#566372", markersize=0.75 * size)
    dots(free, unit, "s", color=BLUE, mfc="white", markersize=square, mew=width * 1.2)
    dots(limited, f"{unit} at a limit", "s", color=BLUE, markersize=square * 1.1)
    dots(at_limit, "voltage at a limit", "D", color=RED, markersize=0.65 * mark + 0.6)
    lines("branch at a limit", color=RED, linewidth=2.4, solid_capstyle="round")

    if len(at) <= _MOST_LABELS:
        for number, point, way in zip(numbers, at, _open_directions(at, ends), strict=True):
            offset = way * (0.6 * size + 6.5 + 1.3 * len(str(number)) * abs(way.real))
            ax.annotate(
                str(number),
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


def _links(result: OpfResult, binding: set[tuple[str, int]]) -> list[tuple[int, int, str]]:
    """The two bus numbers of each line to draw, and its entry in the key; "" for a plain branch.

    `binding` has the table and row of all that is at a limit. A three-winding transformer is two
    lines from its high side.
    """
    network = result.network
    parts: dict[tuple[str, int], list[Element]] = defaultdict(list)
    for each in elements(network, "branch"):
        parts[each.kind, each.index].append(each)
    auxiliary = {result.bus[row]["id"] for row in (network.origin or Origin()).auxiliary}
    links = []
    for same in parts.values():
        rows = [result.branch[each.row] for each in same]
        # An open switch leaves an end of its branch at an auxiliary bus, which nothing else meets.
        meetings = Counter(row[end] for row in rows for end in ("from", "to"))
        state = ""
        if not any(row["in_service"] for row in rows):
            state = "out of service"
        elif any(("branch", each.row) in binding for each in same):
            state = "branch at a limit"
        elif any(count == 1 and bus in auxiliary for bus, count in meetings.items()):
            state = "open switch"
        first, *others = same[0].buses
        links += [(first, other, state) for other in others]
    for each in elements(network, "dcline"):
        if result.dcline[each.row]["in_service"]:
            links.append((each.buses[0], each.buses[1], "DC line"))
    for each in elements(network, "bus"):
        if each.index != (joined := result.bus[each.row]["id"]):
            links.append((joined, each.index, "closed switch"))
    return links


def _open_directions(at: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each bus, the unit vector that points farthest from its branches and close buses."""
    ways = np.exp(2j * np.pi * (np.arange(24) + 6) / 24)
    apart = np.abs(at[:, None] - at)
    close = np.argwhere((apart > 0) & (apart < 0.08 * apart.max()))
    bus, other = np.vstack([ends, ends[:, ::-1], close]).T
    clearance = np.full((len(at), len(ways)), np.pi)
    np.minimum.at(clearance, bus, np.abs(np.angle((at[other] - at[bus])[:, None] / ways)))
    return ways[clearance.argmax(axis=1)]
