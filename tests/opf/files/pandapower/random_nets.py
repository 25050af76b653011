"""Random small nets, made of every element that is modelled."""

import numpy as np
import pandapower as pp

from tests.opf.files.pandapower.nets import empty


def random_net(seed, as_runopp=False):
    """With `as_runopp`, only what runopp models as pandapower documents it."""
    rng, net = np.random.default_rng(seed), empty()
    net.sn_mva = float(rng.choice([10, 100]))
    indices = iter(rng.permutation(60).tolist())
    buses = {}
    for name, kv in zip("ABabcdefgxz", (110, 110, *[20] * 7, 10, 20), strict=True):
        limits = {"min_vm_pu": rng.uniform(0.9, 0.96), "max_vm_pu": rng.uniform(1.05, 1.1)}
        buses[name] = pp.create_bus(net, kv, index=next(indices), in_service=name != "z", **limits)
    if as_runopp:
        net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.06
    _add_branches(net, rng, buses, as_runopp)
    _add_fixed(net, rng, [buses[name] for name in "abcdefgx"], as_runopp)
    _add_dispatched(net, rng, buses, as_runopp)
    return net


def _add_branches(net, rng, buses, as_runopp):
    between, at = rng.uniform, buses.get
    for k, ends in enumerate(("AB", "ab", "bc", "ac", "cd", "de", "bd", "ad", "cz")):
        pp.create_line_from_parameters(
            *(net, *map(at, ends), between(1, 3), between(0.1, 0.3), between(0.1, 0.4)),
            c_nf_per_km=between(10, 300),
            g_us_per_km=rng.choice([0, 0, 20]),
            max_i_ka=between(0.25, 0.4),
            max_loading_percent=between(60, 100),
            parallel=rng.integers(1, 3),
            df=between(0.8, 1),
            in_service=ends != "ad",
            index=40 - 3 * k,
        )
    pp.create_switch(net, at("d"), 40 - 3 * 6, "l", closed=rng.random() < 0.5)
    pp.create_switch(net, at("e"), at("f"), "b", z_ohm=rng.choice([0, 0, 0.3]))
    pp.create_switch(net, at("a"), at("f"), "b", closed=False)
    shunts = dict(zip(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), between(1e-4, 2e-3, 4), strict=True))
    pp.create_impedance(net, at("b"), at("g"), 0.005, between(0.01, 0.03), 15, **shunts)

    shift, iron = 0 if as_runopp else rng.choice([0, 150]), rng.integers(2)
    taps = {"tap_neutral": 0, "tap_step_percent": 1.0, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        *(net, at("A"), at("a"), 16, 110, 20 if as_runopp else between(19.8, 20.6), 0.4, 11),
        *(20 * iron, 0.3 * iron, shift),
        **taps | {"tap_side": rng.choice(["hv", "lv"]), "tap_pos": rng.integers(-2, 3)},
        max_loading_percent=between(40, 100),
        index=5,
    )
    pp.create_transformer3w_from_parameters(
        *(net, at("B"), at("e"), at("x"), 110, 20, 10, 20, 15, 8, 10, 11, 12, 0.3, 0.3, 0.3),
        *(25 * rng.integers(2), 0.2, shift, 0 if as_runopp else 30),
        **taps | {"tap_side": rng.choice(["hv", "mv", "lv"]), "tap_pos": rng.integers(-1, 2)},
        max_loading_percent=between(50, 100),
        index=3,
    )


def _add_fixed(net, rng, buses, as_runopp):
    def somewhere(count):
        return net, rng.choice(buses), *rng.uniform(0.1, 0.8, count)

    for bus in buses:
        pp.create_load(net, bus, *rng.uniform([1, 0], [3, 0.6]), scaling=rng.uniform(0.7, 1.2))
    pp.create_load(*somewhere(2), in_service=False)
    pp.create_sgen(*somewhere(2), scaling=0.8)
    pp.create_storage(*somewhere(3))
    pp.create_motor(*somewhere(1), cos_phi=0.85, efficiency_percent=92, loading_percent=80)
    pp.create_shunt(*somewhere(1), p_mw=0.01, step=2, max_step=3, vn_kv=21)
    pp.create_ward(*somewhere(4))
    if not as_runopp:
        pp.create_xward(*somewhere(4), r_ohm=1, x_ohm=20, vm_pu=rng.uniform(0.99, 1.02))
        pp.create_asymmetric_load(*somewhere(6), scaling=0.5)
        pp.create_asymmetric_sgen(*somewhere(3))


def _add_dispatched(net, rng, buses, as_runopp):
    between, at = rng.uniform, buses.get
    piecewise = rng.random() < 0.5
    grid = pp.create_ext_grid(net, at("A"), 1.02, 5, controllable=rng.random() < 0.5)
    pp.create_poly_cost(net, grid, "ext_grid", between(15, 25), 0 if as_runopp else 40)
    if rng.random() < 0.5:
        limits = {"min_p_mw": 0, "max_p_mw": 2, "min_q_mvar": -9, "max_q_mvar": 9}
        scaling = 1 if as_runopp else 0.7
        pp.create_gen(net, at("x"), 1, 1.01, controllable=False, scaling=scaling, index=2, **limits)
    for index, (kind, bus, low, high) in enumerate(
        [("gen", "d", 0, 14), ("sgen", "g", 0, 14), ("load", "b", 0, 4), ("storage", "f", -2, 2)],
        start=20,
    ):
        limits = {"min_p_mw": low, "max_p_mw": high, "min_q_mvar": -3, "max_q_mvar": 3}
        more = {"max_e_mwh": 9} if kind == "storage" else {}
        create = getattr(pp, f"create_{kind}")
        create(net, at(bus), 0, index=index, controllable=True, **limits, **more)
        consumes = kind in ("load", "storage")
        price = between(5, 35) * (-1 if consumes else 1)
        if as_runopp and (consumes or (piecewise and kind == "sgen")):
            pp.create_poly_cost(net, index, kind, price)
        elif piecewise:
            pp.create_pwl_cost(net, index, kind, [[low, 1, price], [1, high, price + 8]])
        else:
            squares = {"cp2_eur_per_mw2": between(0, 1), "cq2_eur_per_mvar2": 0.1}
            pp.create_poly_cost(net, index, kind, price, 3, **squares)
    q = {f"{a}_q_{b}_mvar": v for a, v in (("min", -1), ("max", 1)) for b in ("from", "to")}
    losses = (0, 0) if as_runopp else (3, 0.05)
    pp.create_dcline(net, at("B"), at("c"), rng.choice([-1, 1]), *losses, 1, 1, 4, max_p_mw=3, **q)
