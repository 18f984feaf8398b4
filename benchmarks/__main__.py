"""Measure edsdp against its targets, and write the results that the book shows."""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import ROOT, BenchmarkError, Row
from benchmarks.parts import FULL, PARTS, QUICK, Size
from edsdp import __version__

RESULTS = ROOT / "book/beyond/benchmarks.json"
_PACKAGES = ("numpy", "scipy", "pandas", "cvxpy", "clarabel", "qdldl", "dss-python")


def _setting(size: Size) -> Row:
    """When, on what and with what a run is made."""
    processor = platform.processor() or platform.machine()
    commit = None
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    with suppress(OSError):
        command = ["git", "describe", "--always", "--dirty"]
        commit = (
            subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip() or None
        )
    return {
        "started": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "commit": commit,
        "quick": size != FULL,
        "repeats": size.repeats,
        "processor": processor,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "memory_gb": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9,
        "system": f"{platform.system()} {platform.machine()}",
        "load_before": os.getloadavg()[0],
        "versions": {"edsdp": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
    }


def _line(measure: Row) -> str:
    show = measure["form"].format
    value = "none" if measure["value"] is None else show(measure["value"])
    target = f"{measure['relation']} {show(measure['target'])}"
    return (
        f"  {measure['name']:<58}{value:>10}   {target:<18}{'met' if measure['met'] else 'MISSED'}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="try the parts at small sizes; write only to --out"
    )
    parser.add_argument(
        "--out", type=Path, help=f"the results file; by default {RESULTS.relative_to(ROOT)}"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}. Choose among {', '.join(PARTS)}.")
    size, out = (QUICK, options.out) if options.quick else (FULL, options.out or RESULTS)
    results = {}
    if out and out.exists():
        with suppress(OSError, ValueError):
            results = json.loads(out.read_text(encoding="utf-8"))
        if not (isinstance(results, dict) and results and results.keys() <= PARTS.keys()):
            parser.error(f"{out} is not a file of benchmark results. Give --out another name.")

    setting = _setting(size)
    missed = 0
    failed = []
    for name in options.parts or PARTS:
        print(name, flush=True)
        start = time.perf_counter()
        try:
            measures, runs = PARTS[name](size)
        except BenchmarkError as error:
            print(f"  {error}", file=sys.stderr)
            failed.append(name)
            continue
        rows = [measure.row() for measure in measures]
        missed += sum(not row["met"] for row in rows)
        seconds = time.perf_counter() - start
        print(*map(_line, rows), f"  in {seconds:.0f} s", sep="\n", flush=True)
        method = " ".join(str(PARTS[name].__doc__).split())
        results[name] = {
            "setting": setting,
            "method": method,
            "seconds": seconds,
            "measures": rows,
            "runs": runs,
        }
        if out:
            out.parent.mkdir(parents=True, exist_ok=True)
            draft = out.with_name(f"{out.name}.part")
            ordered = {part: results[part] for part in PARTS if part in results}
            draft.write_text(json.dumps(ordered, indent=1) + "\n", encoding="utf-8")
            draft.replace(out)
    summary = f"Targets missed: {missed}."
    if failed:
        summary += f" Not measured: {', '.join(failed)}."
    print(summary)
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
