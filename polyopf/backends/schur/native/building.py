"""Compile the kernels for this processor: `python -m` this module, with a way and a file to write.

The way is `object` for one object file, or `numba` for Numba's own cache.
"""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from polyopf.backends.schur.native import cache, linking

_SUPPLIED = "llvm.", "polyopf_"  # the prefixes of the functions that the object file may call


def build_in_numba_cache(folder: Path) -> linking.Library:
    """Compile the kernels, and let Numba keep them in a folder."""
    compiled = linking.compile_with_numba(str(folder))
    return linking.Library(linking.kinds_of(compiled), numba_cache=str(folder))


def build_object() -> linking.Library:
    """Compile the kernels, and join them in one object file that needs nothing of Numba."""
    # Numba would optimize each function again in each of its callers. Once, below, is enough.
    os.environ["NUMBA_OPT"] = "0"
    from llvmlite import binding

    compiled = linking.compile_with_numba()
    module, *others = (binding.parse_assembly(k.inspect_llvm()) for k in compiled.values())
    for other in others:
        module.link_in(other)
    names = {kernel.native_name: name for name, kernel in compiled.items()}
    for value in (*module.functions, *module.global_variables):
        if value.name in names:
            value.name = linking.PREFIX + names[value.name]
        elif not value.is_declaration:
            value.linkage = "internal"

    machine = linking.target_machine()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = False
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    missing = [f.name for f in module.functions if f.is_declaration]
    if missing := [name for name in missing if not name.startswith(_SUPPLIED)]:
        raise RuntimeError(f"the kernels need Numba's runtime: {', '.join(missing)}")
    library = linking.Library(linking.kinds_of(compiled), machine.emit_object(module))
    linking.Kernels(library)  # LLVM aborts on code that it cannot link: better here than in a solve
    return library


def _keep_claim(claim: Path) -> None:
    """Renew the claim for as long as this process lives."""
    while True:
        with suppress(OSError):
            os.utime(claim)
        time.sleep(cache.STALE_SECONDS / 10)


if __name__ == "__main__":
    target = Path(sys.argv[2])
    os.environ.update(NUMBA_DISABLE_JIT="0", NUMBA_BOUNDSCHECK="0")
    threading.Thread(target=_keep_claim, args=[cache.claim_of(target)], daemon=True).start()
    try:
        if sys.argv[1] == "object":
            cache.write(target, build_object())
        else:
            cache.write(target, build_in_numba_cache(target.with_suffix("")))
    finally:
        cache.claim_of(target).unlink(missing_ok=True)
