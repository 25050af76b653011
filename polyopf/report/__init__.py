"""Show a result: an HTML report, its plots on Matplotlib axes, and the mathematics in LaTeX."""

from polyopf.report.diagram import plot_network
from polyopf.report.latex import equations_latex, relaxation_latex
from polyopf.report.page import render_report, write_report
from polyopf.report.performance import plot_performance_profile
from polyopf.report.plots import (
    plot_bound,
    plot_eigenvalue_ratios,
    plot_mismatch,
    plot_prices,
    plot_voltages,
)

__all__ = [
    "equations_latex",
    "plot_bound",
    "plot_eigenvalue_ratios",
    "plot_mismatch",
    "plot_network",
    "plot_performance_profile",
    "plot_prices",
    "plot_voltages",
    "relaxation_latex",
    "render_report",
    "write_report",
]
