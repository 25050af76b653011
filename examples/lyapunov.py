"""A Lyapunov function with unknown coefficients, which proves that a jet engine model is stable."""

import sympy as sp

import polyopf

x, y = sp.symbols("x y")
flow = {x: -y - 3 * x**2 / 2 - x**3 / 2, y: 3 * x - y}  # the Moore-Greitzer compressor

monomials = [x**i * y ** (degree - i) for degree in (2, 3, 4) for i in range(degree + 1)]
unknowns = sp.symbols(f"c:{len(monomials)}")
energy = sum(c * monomial for c, monomial in zip(unknowns, monomials, strict=True))
change = sum(energy.diff(variable) * speed for variable, speed in flow.items())

# The energy is positive and falls everywhere, so every path leads to the origin.
size = x**2 + y**2
result = polyopf.minimize(0, [polyopf.ForAll([x, y], (energy >= size) & (change <= -size))])
print(result.message)
print("V =", energy.subs(result.minimizers[0]).evalf(5))

# How fast can a quadratic one be shown to fall, within a distance of 1/2?
rate, p, q = sp.symbols("rate p q")
energy = 3 * x**2 + p * x * y + q * y**2
change = sum(energy.diff(variable) * speed for variable, speed in flow.items())
near = polyopf.ForAll(
    [x, y], (energy >= size / 2) & (change <= -rate * size), where=[4 * size <= 1]
)
result = polyopf.maximize(rate, [near])
print(f"{result.status}: the rate is {result.value:.4f}, and at most {result.upper_bound:.4f}")
