"""Solve the study's three runs, and compare them with the results committed in book/results/."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd

from book.tools import ROOT
from edsdp import Result, plot, study

FOLDER = ROOT / "book" / "results"

TOLERANCES = {"cost": 0.02, "p_kw": 0.5, "q_kvar": 5.0, "vm_min_pu": 2e-4, "vm_max_pu": 2e-4}
"""How far each column may drift, in its own unit. Any other column must be equal.

The cost's is about 1e-5 of a day's cost. The cost is nearly flat in reactive power, which is thus
looser.
"""


def tabulate(runs: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    """The tables to compare.

    Like devices at a node are added up, since the optimum does not split them.
    """

    def stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=list(runs), names=["run"]).reset_index()

    keys = ["slot", "kind", "bus", "phase"]
    extremes = {"vm_min_pu": "min", "vm_max_pu": "max"}
    costs = [{"run": name, "status": run.status, "cost": run.cost} for name, run in runs.items()]
    dispatch = stack(
        [run.dispatch.groupby(keys)[["p_kw", "q_kvar"]].sum() for run in runs.values()]
    )
    voltages = stack([run.voltages.groupby("slot").vm_pu.agg(**extremes) for run in runs.values()])
    return {
        "costs": pd.DataFrame(costs).round(4),
        "dispatch": dispatch.assign(
            p_kw=dispatch.p_kw.round(2) + 0.0, q_kvar=dispatch.q_kvar.round(2) + 0.0
        ),
        "voltages": voltages.round(6),
        "claims": study.verdicts(runs)[["claim", "verdict"]],
    }


def drift(name: str, new: pd.DataFrame, old: pd.DataFrame) -> list[str]:
    """The first row of each column that differs by more than its tolerance."""
    if list(new) != list(old) or len(new) != len(old):
        return [f"{name}: the rows or columns have changed"]
    problems = []
    for column in new:
        if column in TOLERANCES:
            same = (
                np.abs(new[column].to_numpy(float) - old[column].to_numpy(float))
                <= TOLERANCES[column]
            )
        else:
            same = new[column].astype(str).to_numpy() == old[column].astype(str).to_numpy()
        if not same.all():
            row = int(np.argmin(same))
            was = old[column].iloc[row]
            now = new[column].iloc[row]
            problems.append(
                f"{name}, line {row + 2}: {column} was {was}, is {now} ({(~same).sum()} differ)"
            )
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m book.tools.study_results", description=__doc__)
    parser.add_argument("--refresh", action="store_true", help="replace the committed results")
    refresh = parser.parse_args().refresh
    runs = study.three_runs(study.scenario())
    tables = {FOLDER / f"{name}.csv": table for name, table in tabulate(runs).items()}
    if refresh:
        FOLDER.mkdir(exist_ok=True)
        for path, table in tables.items():
            table.to_csv(path, index=False)
        plot.supply(runs[study.LIMIT]).savefig(FOLDER / "supply.png", dpi=140)
        print(f"Wrote {FOLDER}")
        return 0
    problems = [
        line for path, new in tables.items() for line in drift(path.name, new, pd.read_csv(path))
    ]
    if problems:
        print(
            *problems,
            "If the change is meant, run make results and commit.",
            sep="\n",
            file=sys.stderr,
        )
        return 1
    print("The study's results match the committed ones.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
