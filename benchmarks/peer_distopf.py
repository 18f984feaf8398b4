"""Time distopf's linear day on its own IEEE 123 case. This runs in the peers' environment."""

import json
import time
from importlib.metadata import version
from typing import Any

import distopf


def solve(name: str, steps: int) -> Any:
    case = distopf.create_case(distopf.CASES_DIR / "csv" / name, n_steps=steps)
    # Its objective "loss" is quadratic. This one leaves a linear programme.
    return case.run_opf(wrapper="pyomo", objective="substation", solver="appsi_highs")


if __name__ == "__main__":
    solve("ieee123_30der_bat", 1)  # So that imports do not count.
    start = time.perf_counter()
    result = solve("ieee123_30der_bat", 24)
    row = {
        "seconds": time.perf_counter() - start,
        "slots": len(result.model.time_set),
        "generators": len(result.case.gen_data),
        "batteries": len(result.case.bat_data),
        "objective": result.objective_value,
        "versions": {name: version(name) for name in ("distopf", "pyomo", "highspy")},
    }
    print(json.dumps(row))
