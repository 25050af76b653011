"""Three checks of one answer: two conic solvers, and a proof that is checked without either.

On the command line: polyopf crosscheck CASE, and polyopf verify CASE CERTIFICATE.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from polyopf import opf

network = (
    opf.Network("triangle")
    .add_bus(1, reference=True)
    .add_bus(2, pd_mw=40, qd_mvar=10)
    .add_bus(3, pd_mw=150, qd_mvar=50)
    .add_generator(1, pmax_mw=250, qmin_mvar=-100, qmax_mvar=100, cost=[0.02, 12, 0])
    .add_generator(2, pmax_mw=150, qmin_mvar=-100, qmax_mvar=100, cost=[0.05, 20, 0])
    .add_branch(1, 2, r_pu=0.02, x_pu=0.08)
    .add_branch(2, 3, r_pu=0.03, x_pu=0.10)
    .add_branch(1, 3, r_pu=0.02, x_pu=0.09, rate_mva=110)
)

# An interior-point method and a first-order one solve the same relaxation.
results = {name: opf.solve(network, order=1, backend=name) for name in ("clarabel", "scs")}
for name, result in results.items():
    print(f"{name:9} cost {result.cost:.4f}, certified bound {result.lower_bound:.4f}")

with TemporaryDirectory() as folder:
    proof = Path(folder, "triangle.proof")
    results["clarabel"].save_certificate(proof)
    for title, case in (("this network", network), ("one with less load", network.scale_load(0.9))):
        check = opf.verify(case, proof)
        print(f"The proof, for {title}:", "holds" if check.verified else "; ".join(check.faults))
