"""Compare the power flow with OpenDSS and the IEEE's solutions on the public circuits, and our
optima with published ones, for the book.

Run ``python benchmarks/validation.py``. The circuits are read from EDSDP_SHARED (default
../shared).
"""

import os
import sys
from pathlib import Path

import pandas as pd
from ruamel.yaml import YAML

import edsdp
from edsdp.readers.opendss import read_script

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED_TAPS = {
    "13": ("IEEE 13", {"reg1": 10, "reg2": 8, "reg3": 11}),
    "34": (
        "IEEE 34, model 2",
        {"reg1a": 12, "reg1b": 5, "reg1c": 5, "reg2a": 13, "reg2b": 11, "reg2c": 12},
    ),
    "123": (
        "IEEE 123",
        {"reg1a": 7, "reg2a": -1, "reg3a": 0, "reg3c": -1, "reg4a": 8, "reg4b": 1, "reg4c": 5},
    ),
}
PUBLISHED_OPTIMA = [
    f"{wires}-wire/network_{network}_feeder_{feeder}"
    for wires, more in (("three", [(9, 5)]), ("four", []))
    for network, feeder in sorted([(8, 2), (9, 4), (13, 4), (18, 9), *more])
]


def published_optimum(case: Path, gap_tolerance: float = 1e-6) -> tuple[edsdp.Result, float]:
    """Our result for a case, and FormulationLab.jl's published optimum at the same prices."""
    (expected,) = YAML(typ="safe").load(case / "expected.yaml")
    scenario = edsdp.load_scenario(case / "scenario.yaml")
    return edsdp.solve(scenario, gap_tolerance=gap_tolerance), expected["cost"]


def against_optimum(case: Path) -> dict[str, object]:
    result, published = published_optimum(case)
    return {
        "feeder": case.name.replace("_feeder", ", feeder").replace("_", " "),
        "model": case.parent.name,
        "generators": len(result.scenario.generators),
        "published cost": f"{published:.7g}",
        "our cost": "none" if result.cost is None else f"{result.cost:.7g}",
        "relative difference": ""
        if result.cost is None
        else f"{(result.cost - published) / abs(published):.0e}",
        "status": result.status,
        "proved gap": "none" if result.gap is None else f"{result.gap:.0e}",
    }


def against_published(script: Path, taps: dict[str, int], solution: Path) -> dict[str, object]:
    """Set the regulators to the published taps, and compare the nodes that both sides name."""
    moves = [f"edit transformer.{name} wdg=2 tap={1 + 0.00625 * tap}" for name, tap in taps.items()]
    feeder = read_script(
        "\n".join([edsdp.read_feeder(script).script, *moves, "set controlmode=off"])
    )
    published = pd.read_csv(solution, dtype={"node": str})
    both = published.assign(bus=published.node.str.lower()).merge(edsdp.power_flow(feeder).voltages)
    errors = (both.mag_pu - both.vm_pu).abs()
    return {
        "nodes compared": len(both),
        "median difference (pu)": f"{errors.median():.4f}",
        "largest difference (pu)": f"{errors.max():.4f}",
        "at bus": both.bus[errors.idxmax()],
        "largest elsewhere (pu)": f"{errors[both.bus != both.bus[errors.idxmax()]].max():.4f}",
    }


def write(rows: list[dict[str, object]], name: str) -> None:
    table = pd.DataFrame(rows)
    table.to_csv(ROOT / "book/beyond" / name, index=False)
    print(table.to_string(index=False))


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from opendss_oracle import PUBLIC_CIRCUITS, node_voltages, snapshot_opendss, voltage_error

    folder = Path(os.environ.get("EDSDP_SHARED", ROOT.parent / "shared")).resolve() / "feeders"
    if not folder.is_dir():
        sys.exit(
            f"There are no public circuits in {folder}: set EDSDP_SHARED to the folder above them."
        )
    rows = []
    for name, script in PUBLIC_CIRCUITS.items():
        result = edsdp.power_flow(edsdp.read_feeder(folder / script))
        engine = snapshot_opendss(f'redirect "{folder / script}"')
        error = voltage_error(result.voltages, node_voltages(engine))
        rows.append(
            {
                "circuit": name,
                "nodes": len(result.voltages),
                "largest voltage error (pu)": f"{error:.0e}",
                "losses (kW)": f"{result.details['loss_kw']:.3f}",
                "OpenDSS losses (kW)": f"{engine.ActiveCircuit.Losses[0] / 1e3:.3f}",
            }
        )
    write(rows, "validation.csv")
    rows = []
    for size, (name, taps) in PUBLISHED_TAPS.items():
        solution = folder.parent / "ieee" / size / "voltages.csv"
        rows.append(
            {"circuit": name, **against_published(folder / PUBLIC_CIRCUITS[name], taps, solution)}
        )
    write(rows, "validation-published.csv")
    rows = [against_optimum(folder.parent / "published" / name) for name in PUBLISHED_OPTIMA]
    write(rows, "validation-optima.csv")


if __name__ == "__main__":
    main()
