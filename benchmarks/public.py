"""Published polynomial problems under a time limit: is each on time, and its bound valid?

    python benchmarks/public.py FILE.json SECONDS [PATTERN] [--threads N]

The file lists problems with `name`, `minimize`, `subject_to` and the known `optimum`.
"""

import json
import re
import sys
import time
from pathlib import Path

import sympy as sp
from commands import check_bound, header, number, row

import polyopf

if __name__ == "__main__":
    words = sys.argv[1:]
    threads = int(words.pop()) if "--threads" in words else None
    path, seconds, pattern = [*(word for word in words if word != "--threads"), ""][:3]
    header(f"At most {seconds} s", "problem", "status", "value", "bound", "known", "last step", "s")
    closed, times = 0, []
    for known in json.loads(Path(path).read_text()):
        if not re.search(pattern, known["name"]):
            continue
        problem = sp.sympify(known["minimize"]), [sp.sympify(c) for c in known["subject_to"]]
        began = time.perf_counter()
        try:
            result = polyopf.minimize(*problem, time_limit=float(seconds), threads=threads)
        except polyopf.InputError:
            row(known["name"], "refused", *[""] * 5)
            continue
        times.append(time.perf_counter() - began)
        optimum = known["optimum"]
        check_bound(known["name"], result.lower_bound, optimum + 1e-5 * max(abs(optimum), 1))
        closed += result.status == "optimal"
        figures = (number(x, ".7g") for x in (result.value, result.lower_bound, optimum))
        step = result.rounds[-1].step if result.rounds else ""
        row(known["name"], result.status, *figures, step, number(times[-1]))
    print(f"\n{closed} of {len(times)} are closed. The longest took {max(times):.1f} s.")
