"""Small nets whose optima can be worked out by hand."""

import copy
from functools import cache

import pandapower as pp

NO_Q = {"min_q_mvar": 0, "max_q_mvar": 0}
_empty = cache(lambda: pp.create_empty_network(sn_mva=100))


def empty():
    return copy.deepcopy(_empty())


def add_bus(net, kv=110, low=0.9, high=1.1, **more):
    return pp.create_bus(net, kv, min_vm_pu=low, max_vm_pu=high, **more)


def add_line(net, start, end, r_pu=0.0, x_pu=0.1, **more):
    """At 110 kV and 100 MVA, one per unit is 121 ohms. The rating is far out of reach."""
    more = {"max_i_ka": 10, "max_loading_percent": 100} | more
    return pp.create_line_from_parameters(net, start, end, 1, 121 * r_pu, 121 * x_pu, 0, **more)


def add_grid(net, bus, price, **more):
    limits = {"min_p_mw": 0, "max_p_mw": 500, "min_q_mvar": -500, "max_q_mvar": 500}
    grid = pp.create_ext_grid(net, bus, **limits, **more)
    pp.create_poly_cost(net, grid, "ext_grid", cp1_eur_per_mw=price)


def feeder(load_mw=50, price=10, **line):
    """A grid at bus 0, held at 1 per unit, feeds a load at bus 1; by default without losses."""
    net = empty()
    add_line(net, add_bus(net), add_bus(net), **line)
    add_grid(net, 0, price)
    pp.create_load(net, 1, load_mw)
    return net


def add_flexible(net, kind, low, high, **more):
    """A controllable element at bus 1, by default with no reactive power."""
    more = NO_Q | ({"max_e_mwh": 100} if kind == "storage" else {}) | more
    create = getattr(pp, f"create_{kind}")
    return create(net, 1, 0, controllable=True, min_p_mw=low, max_p_mw=high, **more)


def add_dcline(net, start, end, max_p_mw, p_mw=10, percent=0, loss_mw=0):
    q = {f"{a}_q_{b}_mvar": v for a, v in (("min", -20), ("max", 20)) for b in ("from", "to")}
    return pp.create_dcline(net, start, end, p_mw, percent, loss_mw, 1, 1, max_p_mw=max_p_mw, **q)
