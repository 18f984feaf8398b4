"""Compare the power flow with OpenDSS on the public circuits, and write the book's table of errors.

Run ``python benchmarks/validation.py``. The circuits are read from EDSDP_SHARED (default ../shared).
"""

import os
import sys
from pathlib import Path

import pandas as pd

import edsdp

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from opendss_oracle import PUBLIC_CIRCUITS, node_voltages, snapshot_engine, voltage_error

    folder = Path(os.environ.get("EDSDP_SHARED", ROOT.parent / "shared")).resolve() / "feeders"
    if not folder.is_dir():
        sys.exit(f"There are no public circuits in {folder}: set EDSDP_SHARED to the folder above them.")
    rows = []
    for name, script in PUBLIC_CIRCUITS.items():
        result = edsdp.power_flow(edsdp.read_feeder(folder / script))
        engine = snapshot_engine(f'redirect "{folder / script}"')
        rows.append(
            {
                "Circuit": name,
                "Nodes": len(result.voltages),
                "Largest voltage error (pu)": f"{voltage_error(result.voltages, node_voltages(engine)):.0e}",
                "Losses (kW)": f"{result.details['loss_kw']:.3f}",
                "OpenDSS losses (kW)": f"{engine.ActiveCircuit.Losses[0] / 1e3:.3f}",
            }
        )
    table = pd.DataFrame(rows)
    table.to_csv(ROOT / "book/beyond/validation.csv", index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
