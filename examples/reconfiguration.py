"""Choose which lines of a pandapower feeder are open, and check the answer with `runpp`."""

import pandapower as pp
import pandapower.networks

from polyopf import opf

net = pp.networks.create_cigre_network_mv()
net.bus["min_vm_pu"] = 0.9
net.bus["max_vm_pu"] = 1.1

result = opf.solve(net, objective="loss", reconfigure=True, gap=1e-3, time_limit=30)
print(f"{result.status}: the best radial network saves {1000 * result.saving:.1f} kW")

for control in result.controls:
    if control["value"] != control["given"]:
        print(control["label"], "closes" if control["value"] else "opens")
    for cell in control["source"]:
        net[cell["table"]].at[cell["index"], cell["column"]] = cell["value"]

pp.runpp(net, numba=False)
assert abs(net.res_ext_grid.p_mw.sum() - result.cost) < 1e-4
