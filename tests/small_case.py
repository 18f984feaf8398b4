"""A three-bus case that solves at once, for the tests of commands, folders and sweeps."""

import subprocess
import sys

FEEDER = """\
new circuit.small basekv=4.16 pu=1.0 bus1=source mvasc3=2000 mvasc1=2100
new line.first bus1=source bus2=0632 r1=0.3 x1=0.6 r0=0.6 x0=1.5 c1=0 c0=0 length=1
new line.second bus1=0632 bus2=na r1=0.3 x1=0.6 r0=0.6 x0=1.5 c1=0 c0=0 length=0.5
new load.near bus1=0632.1 phases=1 kv=2.4 kw=120 kvar=40
new load.far bus1=na phases=3 kv=4.16 kw=300 kvar=100
set voltagebases=[4.16]
calcvoltagebases
"""

SCENARIO = """\
feeder: feeder.dss
prices: [20, 50, 35]
loads:
  noise: {std: 0.1, seed: 0}
generators:
  - {name: NA, bus: na, phases: abc, p_max_kw: 60, cost_per_mwh: 30}
"""

EDSDP = [sys.executable, "-m", "edsdp"]


def write_case(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "feeder.dss").write_text(FEEDER)
    (folder / "small.yaml").write_text(SCENARIO)
    return folder / "small.yaml"


def contents(folder):
    """Every file and folder below one, hidden ones too."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def start(*command, **options):
    return subprocess.Popen(
        [str(part) for part in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )
