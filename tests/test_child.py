"""No script can crash, hang or exhaust the process that reads it."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from edsdp.errors import InputError
from edsdp.formats import CURRENT
from edsdp.readers import child
from edsdp.readers.opendss import read_script, reader, session

DATA = Path(__file__).parent.parent / "data"
CIRCUIT = "new circuit.c bus1=s basekv=12.47\nnew line.a bus1=s bus2=m\nnew load.x bus1=m kw={}\n"
CRASH = CIRCUIT.format(5) + "new line.z bus1=m bus2=f ph=20000"
ENDLESS = (
    CIRCUIT.format("1e9 vminpu=0 vlowpu=0")
    + "set maxiterations=10000 miniterations=10000\n"
    + "solve\n" * 20_000
)
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def kw_read(kw):
    with pytest.raises(InputError, match="line 4: OpenDSS crashed"):
        read_script(CRASH)
    return read_script(CIRCUIT.format(kw)).loads[0].nominal_kva.real


def load_in_haste(text):
    session.SECONDS = 0.3
    session.CHARACTERS_A_SECOND = 1e9
    return reader._load(text, 60, None, CURRENT, ())


def test_a_crash_names_its_line_and_the_next_script_is_read():
    assert kw_read(7) == 7


def test_a_script_that_takes_too_long_is_stopped_at_its_line():
    with pytest.raises(
        InputError, match=r"script, line \d+: OpenDSS did not finish in the time allowed"
    ):
        child.call(load_in_haste, ENDLESS)
    assert read_script(CIRCUIT.format(8)).loads[0].nominal_kva.real == 8


def test_a_child_that_died_between_calls_is_replaced():
    read_script(CIRCUIT.format(9))
    child.start().process.kill()
    assert read_script(CIRCUIT.format(10)).loads[0].nominal_kva.real == 10


def test_a_child_whose_opendss_complained_serves_no_other_script():
    before = child.start().process
    with pytest.raises(InputError, match="line 4: OpenDSS says"):
        read_script(CIRCUIT.format(5) + "new line.b bus1=s bus2=b linecode=lost")
    assert before.poll() is not None


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_daemonic_workers_have_children_of_their_own(method):
    mine = child.start().process
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map(kw_read, [11]) == [11]
    assert mine.poll() is None


def test_threads_take_turns():
    with ThreadPoolExecutor(4) as pool:
        feeders = list(pool.map(read_script, [CIRCUIT.format(kw) for kw in range(20, 32)]))
    assert [feeder.loads[0].nominal_kva.real for feeder in feeders] == list(range(20, 32))


def test_the_caller_never_loads_opendss():
    program = """import sys, edsdp
edsdp.solve(edsdp.load_scenario('suburb'))
assert 'dss' not in sys.modules"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_busy_child_ends_with_its_parent(name):
    program = """import sys
from edsdp.readers import child
from edsdp.readers.opendss import read_script
text = sys.stdin.read()
read_script("new circuit.c")
print(child.start().process.pid, flush=True)
read_script(text)"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", program], text=True, **pipes) as parent:
        parent.stdin.write(ENDLESS)
        parent.stdin.close()
        pid = parent.stdout.readline().strip()
        time.sleep(0.5)
        parent.send_signal(getattr(signal, name))
    with suppress(psutil.NoSuchProcess):
        for _ in range(100):
            if psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        pytest.fail("the child outlived its parent")


RICH = """
new xfmrcode.x phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
new transformer.more xfmrcode=x buses=[hill.1 shed.1.0 shed.0.2]
new linespacing.s nconds=2 nphases=1 x=[0 1] h=[9 8] units=m
new line.spaced phases=1 bus1=hill.1 bus2=barn.1 spacing=s wires=[acsr_1_0 acsr_1_0]
new reactor.r bus1=barn.1 phases=1 kv=7.2 kvar=20
new xycurve.vv npts=3 xarray=[0.5 1 1.5] yarray=[1 0 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv
new storage.bank bus1=shops kv=12.47 kwrated=200 kwhrated=800 %stored=60
new storagecontroller.shave element=line.main1 modedis=peakshave kwtarget=2000 elementlist=[bank]
new generator.wind bus1=mill kv=12.47 kw=200 model=1 daily=work
new energymeter.m element=line.main1 terminal=1
new fuse.f monitoredobj=line.hill monitoredterm=1 ratedcurrent=200
"""
ODDITIES = [
    *("", "\n", "=", "[", "]", '"', "~", "@x", "0", "-1", "1e30", "nan"),
    *("kv=0", "bus1=", "bus1=a.-1", "like=x", "phases=0", "phases=4", "ph=9999"),
    *("windings=5", "wdg=7", "nconds=1", "cond=9", "npts=0", "npts=99", "numsteps=4", "terminal=3"),
    *("length=0", "spacing=s", "rmatrix=[1]", "wires=[acsr_1_0]", "enabled=no"),
]
NUMBERS = ["0", "1", "2", "4", "7", "-1", "99", "1e-30", "1e30", "[1 2 3 4 5]"]


def damaged_script(seed):
    """A bundled feeder with a few words replaced, added or revalued, or two lines swapped."""
    random = np.random.default_rng(seed)
    text = (
        (DATA / "suburb/feeder.dss")
        .read_text()
        .replace("set voltagebases", RICH + "set voltagebases")
    )
    lines = [
        line.split(" ") for line in re.sub(r"(?m)^(!|setbusxy).*", "", text).split("\n") if line
    ]
    for _ in range(random.integers(1, 3)):
        one, other = (lines[k] for k in random.integers(len(lines), size=2))
        place, way = random.integers(len(one)), random.integers(8)
        word = str(random.choice([*ODDITIES, *other]))
        if way == 0:
            one[:], other[:] = list(other), list(one)
        elif way == 1:
            one[place] = f"{one[place].partition('=')[0]}={word.rpartition('=')[2]}"
        elif way >= 4 and (keys := [word.partition("=")[0] for word in one if "=" in word]):
            one.append(f"{random.choice(keys)}={random.choice(NUMBERS)}")
        else:
            one[place : place + (way == 2)] = [word]
    return "\n".join(map(" ".join, lines))


def test_damaged_scripts_are_read_or_refused_and_never_kill_the_caller():
    """Set EDSDP_FUZZ=10000 for the long run."""
    outcomes = set()
    for seed in range(int(os.environ.get("EDSDP_FUZZ", 60))):
        try:
            read_script(damaged_script(seed))
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
