"""A case with local optima, its published optimum, and where PYPOWER ends on it."""

from functools import cache

import numpy as np
from pypower.api import ppoption, runopf

from polyopf.opf.network.columns import Gen
from tests.opf.oracles import TABLES, changed, pypower_case

# Published by Bukhsh, Grothey, McKinnon and Trodden (2013), to two decimals.
LIGHT_LOAD_OPTIMUM = 3087.84


def light_load():
    """case9 at 60% of its load, with generators that can absorb only 5 MVAr each."""
    return changed(pypower_case("case9").scale_load(0.6), "gen", slice(None), {Gen.QMIN: -5})


@cache
def light_load_trap():
    """PYPOWER's result on `light_load`: a local optimum that is not the global one."""
    network = light_load()
    case = {table: np.array(getattr(network, table)) for table in TABLES}
    options = ppoption(VERBOSE=0, OUT_ALL=0)
    result = runopf({"version": "2", "baseMVA": network.base_mva, **case}, options)
    assert result["success"]
    assert result["f"] > 1.1 * LIGHT_LOAD_OPTIMUM
    return result
