"""The performance profile of Dolan and More (2002), from cross-checks of several programs."""

import io
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from polyopf.backends import Crosscheck
from polyopf.errors import InputError
from polyopf.report.plots import BLUE, GREY, INK, ORANGE, PALE, RED, given_or_new

_SHORTEST_SECONDS = 1e-4  # a shorter time counts as this, so that every ratio is finite


def plot_performance_profile(checks: Sequence[Crosscheck], ax: Axes | None = None) -> Axes:
    """For each backend, the share of the programs solved within a factor of the quickest time.

    Only a confirmed answer counts as solved.
    """
    if not checks:
        raise InputError("a performance profile needs at least one cross-check")
    ax = given_or_new(ax)
    ratios = _ratios(checks)
    end = 2 * max(each[np.isfinite(each)].max(initial=1) for each in ratios.values())
    styles = zip(cycle([BLUE, ORANGE, RED, INK, GREY]), cycle(["-", "--", "-.", ":"]))
    lines = []
    for each, (color, style) in zip(ratios.values(), styles, strict=False):
        steps = np.unique([1, *each[np.isfinite(each)], end])
        shares = (each <= steps[:, None]).mean(axis=1)
        lines += ax.step(steps, shares, where="post", color=color, linestyle=style, linewidth=2)
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("time, as a multiple of the quickest backend's")
    ax.set_ylabel(f"programs solved, of {len(checks)}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=PALE)
    for text in ax.legend(lines, list(ratios), loc="best").get_texts():
        text.set_parse_math(False)
    return ax


def profile_picture(checks: Sequence[Crosscheck], kind: str) -> bytes:
    """The profile as the content of a file of this kind: `png`, `svg` or `pdf`."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    plot_performance_profile(checks, figure.add_subplot())
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150)
    return file.getvalue()


def _ratios(checks: Sequence[Crosscheck]) -> dict[str, np.ndarray]:
    """Each backend's seconds over the least, by program. Infinite without a confirmed answer."""
    names = list(dict.fromkeys(run.name for check in checks for run in check.backends))
    seconds = np.full((len(names), len(checks)), np.inf)
    for column, check in enumerate(checks):
        for run in check.backends:
            if run.finding == "confirmed":
                seconds[names.index(run.name), column] = max(run.seconds, _SHORTEST_SECONDS)
    least = seconds.min(axis=0)
    return dict(zip(names, seconds / np.where(np.isfinite(least), least, 1), strict=True))
