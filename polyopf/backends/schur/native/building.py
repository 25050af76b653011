"""Compile the kernels for this processor: `python -m` this module, with the file to write."""

import inspect
import os
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import get_args

from polyopf.backends.schur.native import cache, linking

_MODULES = "ordering", "symbolic", "second_order", "semidefinite", "fronts", "substitution"
_SUPPLIED = "llvm.", "polyopf_"


def build() -> linking.Library:
    # Numba would optimize each function again in each of its callers. Once, below, is enough.
    os.environ.update(NUMBA_OPT="0", NUMBA_DISABLE_JIT="0", NUMBA_BOUNDSCHECK="0")
    from llvmlite import binding

    from polyopf.backends.schur.native.declaring import EXPORTED

    linking.supply_symbols()
    for name in _MODULES:
        import_module(f"polyopf.backends.schur.kernels.{name}")
    module, *others = (binding.parse_assembly(k.inspect_llvm()) for k in EXPORTED.values())
    for other in others:
        module.link_in(other)
    names = {compiled.native_name: name for name, compiled in EXPORTED.items()}
    for value in (*module.functions, *module.global_variables):
        if value.name in names:
            value.name = linking.PREFIX + names[value.name]
        elif not value.is_declaration:
            value.linkage = "internal"

    machine = linking.target_machine()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    missing = [f.name for f in module.functions if f.is_declaration]
    if missing := [name for name in missing if not name.startswith(_SUPPLIED)]:
        raise RuntimeError(f"the kernels need Numba's runtime: {', '.join(missing)}")
    kinds = {
        name: list(map(_kind, inspect.get_annotations(compiled.__wrapped__).values()))
        for name, compiled in EXPORTED.items()
    }
    return linking.Library(kinds, machine.emit_object(module))


def _kind(annotation: type | None) -> str:
    if get_args(annotation):
        return get_args(annotation)[1]
    return "None" if annotation is None else annotation.__name__


def _keep_claim(claim: Path) -> None:
    while True:
        with suppress(OSError):
            os.utime(claim)
        time.sleep(cache.STALE_SECONDS / 10)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    threading.Thread(target=_keep_claim, args=[cache.claim_of(target)], daemon=True).start()
    try:
        cache.write(target, build())
    finally:
        cache.claim_of(target).unlink(missing_ok=True)
