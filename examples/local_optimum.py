"""A local solver reports success at a dispatch that is far from the best.

Bukhsh, Grothey, McKinnon and Trodden ("Local Solutions of the Optimal Power Flow Problem", 2013)
found that the nine-bus network has local optima at light load, when its generators can absorb
little reactive power. This example needs PYPOWER: pip install pypower
"""

from pypower.api import case9, ppoption, runopf
from pypower.idx_bus import PD, QD
from pypower.idx_gen import PG, QMIN

from polyopf import opf

case = case9()
case["bus"][:, [PD, QD]] *= 0.6
case["gen"] = case["gen"].astype(float)
case["gen"][:, QMIN] = -5

result = opf.solve(case)
local = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))

print(f"PYPOWER: {local['f']:8.2f} $/h, {'converged' if local['success'] else 'failed'}")
print("  MW:", *(f"{mw:7.1f}" for mw in local["gen"][:, PG]))
print(f"polyopf: {result.cost:8.2f} $/h, {result.status}; the bound is {result.lower_bound:.2f}")
print("  MW:", *(f"{gen['pg_mw']:7.1f}" for gen in result.gen))
print(f"The local solution costs {local['f'] / result.cost - 1:.0%} more.")
