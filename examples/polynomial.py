"""A problem with no power system in it: every global minimizer of Himmelblau's function."""

import sympy as sp

import polyopf

x, y = sp.symbols("x y")
himmelblau = (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2

for title, radius in (("In a disc that holds all four zeros", 6), ("In one that holds none", 3)):
    result = polyopf.minimize(himmelblau, [x**2 + y**2 <= radius**2])
    print(f"{title}: {result.status}")
    print(f"  value {result.value:.6f}, lower bound {result.lower_bound:z.6f}")
    for point in result.minimizers:
        print(f"  x = {point[x]:9.6f}, y = {point[y]:9.6f}")
