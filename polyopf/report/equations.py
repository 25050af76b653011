"""The equations of a branch and of a shunt in SymPy, from the physics that the solver uses."""

from functools import cache

import sympy as sp

from polyopf.opf.components import physics

V_FROM, V_TO, V_BUS = sp.symbols("V_f V_t V_k")
SERIES, RATIO, SHUNT = sp.symbols("y N y_k")
CHARGING = sp.Symbol("b_c", real=True)


@cache
def complex_equations() -> dict[str, sp.Expr]:
    """The complex power into a branch at each end, and into a shunt: `S_f`, `S_t` and `S_k`.

    The branch is an ideal transformer N:1, then a pi circuit with series admittance y and total
    charging susceptance b_c.
    """
    near = V_FROM / RATIO
    series = physics.series_current(near, V_TO, SERIES)
    at_from, at_to = physics.branch_currents(near, V_TO, series, sp.I * CHARGING / 2)
    terminals = {"S_f": (near, at_from), "S_t": (V_TO, at_to), "S_k": (V_BUS, SHUNT * V_BUS)}
    return {name: sp.expand(physics.power(*pair)) for name, pair in terminals.items()}


@cache
def rectangular_equations() -> dict[str, sp.Expr]:
    """`P_f`, `Q_f`, `P_t`, `Q_t`, `P_k` and `Q_k` in real symbols.

    V = V_d + j V_q, y = g + j b, y_k = g_k + j b_k and N = tau exp(j theta).
    """
    g, b, gk, bk, theta = sp.symbols("g b g_k b_k theta", real=True)
    real = {
        SERIES: g + sp.I * b,
        SHUNT: gk + sp.I * bk,
        RATIO: sp.Symbol("tau", positive=True) * sp.exp(sp.I * theta),
    }
    components = []
    for voltage, end in ((V_FROM, "f"), (V_TO, "t"), (V_BUS, "k")):
        d, q = sp.symbols(f"V_d{end} V_q{end}", real=True)
        real[voltage] = d + sp.I * q
        components += [d, q]
    equations = {}
    for name, power in complex_equations().items():
        parts = sp.expand(power.subs(real)).as_real_imag()
        for letter, part in zip("PQ", parts, strict=True):
            # Terms with one coefficient, up to its sign, are written together.
            together: dict[sp.Expr, sp.Expr] = {}
            for monomial, coefficient in _terms(sp.expand(part), components).items():
                sign = -1 if coefficient.could_extract_minus_sign() else 1
                key = sp.together(sign * coefficient)
                together[key] = together.get(key, 0) + sign * monomial
            equations[letter + name[1:]] = sp.Add(*(k * v for k, v in together.items()))
    return equations


def _terms(expanded: sp.Expr, variables: list[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """The coefficient of each monomial in some variables."""
    terms: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(expanded):
        coefficient, monomial = term.as_independent(*variables, as_Add=False)
        terms[monomial] = terms.get(monomial, 0) + coefficient
    return terms
