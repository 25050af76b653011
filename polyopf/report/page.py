"""One HTML file that shows a result, with no scripts and nothing to fetch."""

import io
import os
import re
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import cache, partial
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf import OpfResult, verdict
from polyopf.opf.elements import dispatched, power_decimals
from polyopf.opf.network.columns import Bus
from polyopf.opf.network.origin import Origin
from polyopf.opf.states import summary
from polyopf.output import write_whole
from polyopf.report import periods, plots, tables, wording
from polyopf.report.diagram import plot_network

# Inches. A chart this small is legible on a phone, and two fit across a desktop's page.
_CHART = 4.5, 2.9
_DIAGRAM = 6.6, 4.8
_USUAL = {"mismatch": 1.0}  # a solve fills this option in
_STYLE = {
    "svg.fonttype": "none",  # text stays text, in the page's font
    "font.size": 9.5,
    "text.color": plots.INK,
    "axes.labelcolor": plots.INK,
    "axes.edgecolor": plots.GREY,
    "xtick.color": plots.GREY,
    "ytick.color": plots.GREY,
    "xtick.labelcolor": plots.INK,
    "ytick.labelcolor": plots.INK,
}


def write_report(result: OpfResult, path: str | os.PathLike[str]) -> None:
    """Write the report of an `opf.solve` result. A failure leaves an existing file as it was."""
    write_whole(path, render_report(result))


def render_report(result: OpfResult) -> str:
    """The report of an `opf.solve` result, as the text of an HTML page."""
    network = result.network
    origin = network.origin or Origin()
    unit = result.unit
    served = [row["in_service"] for row in result.bus]
    counts = {kind: count for kind, (count, _) in origin.counts.items()} or {
        "bus": len(result.bus),
        "generator": len(result.gen),
        "branch": len(result.branch),
    }
    power = {1: 0.0, -1: 0.0}  # what is generated and what is consumed, by the elements' sign
    for each in dispatched(network):
        power[each.sign] += each.sign * (result.gen[each.row]["pg_mw"] or 0.0)
    return _template().render(
        result=result,
        relaxation=result.relaxation,
        verdict=wording.verdict(result),
        finding=verdict.without(result.assumptions, result.message),
        controls_finding=verdict.controls_finding,
        is_net=origin.is_net,
        counts=[wording.counted(count, kind) for kind, count in counts.items()],
        unit=unit,
        currency=verdict.currency(network),
        tables=tables,
        decimals=power_decimals(result.gen),
        load_mw=network.bus[served, Bus.PD].sum(),
        injected_mw=result._outcome.injected.real,
        generation_mw=power[1],
        consumption_mw=power[-1],
        gap=wording.gap(result),
        start=result.start and verdict.start_finding(result.start, result.gap, unit),
        changed_options={
            setting.name: value
            for setting in fields(result.options)
            if (value := getattr(result.options, setting.name))
            not in (setting.default, _USUAL.get(setting.name))
        },
        options=asdict(result.options),
        charts={
            "bound": partial(_chart, plots.plot_bound, result),
            "mismatch": partial(_chart, plots.plot_mismatch, result),
            "ratios": partial(_chart, plots.plot_eigenvalue_ratios, result),
            "voltages": partial(_chart, plots.plot_voltages, result),
            "prices": partial(_chart, plots.plot_prices, result),
            "day": partial(_chart, periods.plot_dispatch, result),
            "charge": partial(_chart, periods.plot_charge, result),
            "day-prices": partial(_chart, periods.plot_period_prices, result),
        },
        security=summary.security(result),
        diagram=_diagram(result),
        feasibility=FEASIBILITY,
        version=version("polyopf"),
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for name in ("amount", "bound", "brief", "counted", "number", "percent", "upper_bound"):
        environment.filters[name] = getattr(wording, name)
    return environment.get_template("report.html")


def _chart(plot: Callable[[OpfResult, Axes], Axes], result: OpfResult) -> Markup | None:
    """A plot as inline SVG, or None if the result has nothing for it."""
    with style.context(["default", _STYLE, {"svg.hashsalt": plot.__name__}]):
        figure = Figure(_CHART, layout="constrained")
        return _svg(figure) if plot(result, figure.add_subplot()).has_data() else None


def _diagram(result: OpfResult) -> tuple[Markup, list[tuple[Markup, str]]]:
    """The network and its key. The key is set as text, which need not shrink with the drawing."""
    width, height = _DIAGRAM
    with style.context(["default", _STYLE]):
        figure = Figure((width, height * min(1, 0.2 + len(result.bus) / 16)))
        ax = plot_network(result, figure.add_axes((0, 0, 1, 1)), legend=False)
        key = []
        for line in ax.lines:
            if (label := str(line.get_label())).startswith("_"):
                continue
            swatch = Figure((0.25, 0.16))
            spots = [0.1, 0.9] if line.get_linestyle() != "None" else [0.5]
            (sample,) = swatch.add_axes((0, 0, 1, 1), xlim=(0, 1)).plot(spots, [0] * len(spots))
            sample.update_from(line)
            sample.set(transform=swatch.axes[0].transData, clip_on=False, markersize=7)
            swatch.axes[0].set_axis_off()
            with style.context({"svg.hashsalt": label}):
                key.append((_svg(swatch), label))
        with style.context({"svg.hashsalt": "network"}):
            return _svg(figure), key


def _svg(figure: Figure) -> Markup:
    """A figure as SVG that can stand inside a page."""
    file = io.StringIO()
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(file, format="svg", transparent=True, metadata=unsigned)
    text = file.getvalue()
    # Every figure numbers its groups alike, and a page's ids must differ.
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])
    text = re.sub(r"(\.\d\d)\d+(?=[\s\"])", r"\1", text)  # a hundredth of a point is enough
    return Markup(re.sub(r"\s+", " ", text))
