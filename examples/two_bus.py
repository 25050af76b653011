"""The moment relaxation of a two-bus network, step by step.

The notation follows Molzahn, Josz, Hiskens and Panciatici, "Solution of Optimal Power Flow
Problems using Moment Relaxations Augmented with Objective Function Penalization" (CDC 2015).
The line and the load are those of the two-bus network of Bukhsh, Grothey, McKinnon and Trodden,
"Local Solutions of the Optimal Power Flow Problem" (2013).
"""

import sympy as sp

import polyopf
from polyopf import opf

R, X = 0.04, 0.2  # the line, per unit on 100 MVA
PD, QD = 3.5, -3.5  # the load at bus 2
VMIN, V1_MAX, V2_MAX = 0.95, 1.05, 1.02

# Bus 1 sets the angle, so its voltage is real and three unknowns are left.
vd1, vd2, vq2 = sp.symbols("V_d1 V_d2 V_q2", real=True)
v1, v2 = vd1, vd2 + sp.I * vq2
current = (v1 - v2) * (1 / complex(R, X))
generated, _ = sp.expand(v1 * sp.conjugate(current)).as_real_imag()
p2, q2 = sp.expand(v2 * sp.conjugate(current)).as_real_imag()
constraints = [
    vd2**2 + vq2**2 >= VMIN**2,
    vd2**2 + vq2**2 <= V2_MAX**2,
    vd1**2 >= VMIN**2,
    vd1**2 <= V1_MAX**2,
    sp.Eq(p2, PD),
    sp.Eq(q2, QD),
]

# A relaxation puts a moment y in the place of each monomial: y_020 stands for V_d2^2.
first = polyopf.relax(100 * generated, constraints, order=1, dense=True)
second = polyopf.relax(100 * generated, constraints, order=2, dense=True)
print("The moment matrix of order 2:")
sp.pprint(second.moment_matrix(), use_unicode=False, wrap_line=False)
print("\nThe lower limit on |V2| at order 1:", first.localizing_matrix(0)[0], ">= 0")
print("and its localizing matrix at order 2:")
sp.pprint(second.localizing_matrix(0), use_unicode=False, wrap_line=False)

print()
for relaxation in (first, second):
    result = relaxation.solve()
    print(f"order {relaxation.order}: at least {result.lower_bound:.2f} MW, {result.status}")

# The power flow front end derives the same problem from the network.
network = (
    opf.Network("two buses")
    .add_bus(1, reference=True, vmin_pu=VMIN, vmax_pu=V1_MAX)
    .add_bus(2, pd_mw=100 * PD, qd_mvar=100 * QD, vmin_pu=VMIN, vmax_pu=V2_MAX)
    .add_generator(1, pmax_mw=600, cost=[1, 0])
    .add_branch(1, 2, r_pu=R, x_pu=X)
)
solved = opf.solve(network)
print(f"opf.solve: {solved.cost:.2f} MW, {solved.status}")
