"""Show a result: an HTML report, and its plots on Matplotlib axes."""

from polyopf.report.diagram import plot_network
from polyopf.report.page import render_report, write_report
from polyopf.report.plots import (
    plot_bound,
    plot_eigenvalue_ratios,
    plot_mismatch,
    plot_prices,
    plot_voltages,
)

__all__ = [
    "plot_bound",
    "plot_eigenvalue_ratios",
    "plot_mismatch",
    "plot_network",
    "plot_prices",
    "plot_voltages",
    "render_report",
    "write_report",
]
