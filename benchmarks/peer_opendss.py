"""Time plain OpenDSS on a day: ``python -m benchmarks.peer_opendss MASTER.dss DAY.csv COLUMN``."""

import csv
import json
import sys
import time
from pathlib import Path

from dss import DSS


def day(master: str, factors: list[float]) -> None:
    """Compile, let the controls settle at nominal load, hold them, and solve at each factor."""
    DSS.Text.Commands([f'redirect "{master}"', "set maxiterations=100 maxcontroliter=100", "solve"])
    DSS.Text.Command = "set controlmode=off"
    solution = DSS.ActiveCircuit.Solution
    for factor in factors:
        solution.LoadMult = factor
        solution.Solve()
        if not solution.Converged:
            sys.exit(f"OpenDSS did not converge at the load factor {factor}.")


if __name__ == "__main__":
    DSS.AllowChangeDir = DSS.AllowEditor = False
    shape = [
        float(row[sys.argv[3]])
        for row in csv.DictReader(Path(sys.argv[2]).read_text().splitlines())
    ]
    start = time.perf_counter()
    day(sys.argv[1], shape)
    seconds = time.perf_counter() - start
    print(
        json.dumps({"seconds": seconds, "slots": len(shape), "nodes": DSS.ActiveCircuit.NumNodes})
    )
