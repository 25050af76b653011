import numpy as np
import pytest
from matplotlib.figure import Figure

from polyopf import report
from polyopf.report.placement import place

PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]
PLOTS.remove(report.plot_performance_profile)  # it draws cross-checks, and no result


def lines(plot, result):
    return {line.get_label(): line for line in plot(result, Figure().add_subplot()).lines}


def test_each_plot_draws_on_the_axes_given(hostile, tiny):
    for result in (hostile, tiny("infeasible")):
        figure = Figure()
        for plot, ax in zip(PLOTS, figure.subplots(2, 3).flat, strict=True):
            assert plot(result, ax) is ax
            assert ax.has_data() or ax.texts
        figure.draw_without_rendering()


def test_rounds_keep_their_numbers_where_some_have_no_figure(congested):
    bound = lines(report.plot_bound, congested)["lower bound"]
    assert congested.cost - bound.get_ydata() == pytest.approx([50, 20, 0.01])
    assert list(lines(report.plot_mismatch, congested)["largest mismatch"].get_xdata()) == [1, 3]
    ratios = lines(report.plot_eigenvalue_ratios, congested)
    assert list(ratios["round 1"].get_ydata()) == [10, 1e3, 1e6]
    assert list(ratios["round 3"].get_ydata()) == [1e7, 1e8, 1e9]


def test_marks_are_at_the_buses_that_they_are_about(congested):
    ax = report.plot_network(congested, Figure().add_subplot())
    bus_at = {label.xy: int(label.get_text()) for label in ax.texts}
    marked = {
        line.get_label(): {bus_at[tuple(xy)] for xy in line.get_xydata() if np.isfinite(xy).all()}
        for line in ax.lines
    }
    assert marked["raised order"] == {4, 9}
    assert marked["branch at a limit"] == {8, 2}
    assert marked["voltage at a limit"] == {b["id"] for b in congested.bus if b["vm"] > 1.0999}


@pytest.mark.parametrize("side", [6, 30])
def test_a_lattice_is_unfolded(side):
    node = np.arange(side**2).reshape(side, side)
    pairs = [(node[:-1], node[1:]), (node[:, :-1], node[:, 1:])]
    ends = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    at = place(side**2, ends)[node]
    turn = np.sign(((at[1:, :-1] - at[:-1, :-1]) / (at[:-1, 1:] - at[:-1, :-1])).imag)
    assert abs(turn.mean()) == 1


@pytest.mark.parametrize("count", [1, 2, 3, 500])
def test_nodes_without_edges_get_places_of_their_own(count):
    at = place(count, np.zeros((0, 2), int))
    assert np.isfinite(at).all()
    assert len(set(at.tolist())) == count
