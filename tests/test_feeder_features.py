"""One tiny circuit a feature. Our power flow must match OpenDSS on the script and on its replay."""

import numpy as np
import pytest
from opendss_oracle import assert_replays, node_voltages, snapshot_opendss, voltage_error

import edsdp
from edsdp.readers.opendss import read_script

HEAD = """
new circuit.tiny bus1=s basekv=12.47 pu=1.02 mvasc3=200 mvasc1=170
new linecode.three nphases=3 units=km rmatrix=[.3|.1 .31|.11 .09 .3] xmatrix=[.6|.3 .62|.25 .22 .61]
new linecode.four nphases=4 units=km rmatrix=[.3|.06 .3|.06 .06 .3|.06 .06 .06 .5]
~ xmatrix=[.9|.5 .9|.45 .5 .9|.48 .47 .46 1] cmatrix=[9|-2 9|-1 -2 9|-1 -1 -1 8]
new line.main bus1=s bus2=m linecode=three length=4 units=km
new load.skew bus1=m.1 phases=1 kv=7.2 kw=700 kvar=250
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
LOAD = "new load.x bus1=m kv=12.47 kw=1500 kvar=700"
FAR = (
    "new line.far bus1=m bus2=f linecode=three length=2 units=km\n"
    "new load.far bus1=f kv=12.47 kw=600 pf=.9\n"
)
FOUR = "new line.four bus1=m.1.2.3.0 bus2=f.1.2.3.4 linecode=four length=2 units=km\n"
STEP = "new transformer.t buses=[m low] kvs=[12.47 4.16] kvas=[2000 2000] xhl=5 conns=[{}]\n"
LOW = "new load.low bus1=low.1.2 phases=1 conn=delta kv=4.16 kw=500 pf=.9\n"
REGULATOR = """new transformer.r buses=[{} r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.1
new regcontrol.r transformer=r winding=2 vreg=125 band=1 ptratio=60
new load.r bus1=r kv=12.47 kw=900
"""

FEATURES = {
    **{f"wye load, model {k}": f"{LOAD} model={k}" for k in range(1, 8)},
    **{f"delta load, model {k}": f"{LOAD} model={k} conn=delta" for k in range(1, 8)},
    **{f"multiplier, model {k}": f"{LOAD} model={k}\nset loadmult=0.6" for k in (1, 6, 7)},
    **{f"status {s}": f"{LOAD} status={s}\nset loadmult=0.6" for s in ("fixed", "exempt")},
    "growth": f"{LOAD}\nset %growth=4 year=5",
    "exponents": f"{LOAD} model=4 cvrwatts=0.8 cvrvars=3.3",
    "ZIP": f"{LOAD} model=8 zipv=[.2 .3 .5 1.1 -.6 .5 .5]",
    "two-phase wye": "new load.x bus1=m.3.2 phases=2 kv=12.47 kw=900 pf=-.9 model=5",
    "open delta load": "new load.x bus1=m.1.2.3 phases=2 conn=delta kv=12.47 kw=900 model=2",
    "load by kVA": "new load.x bus1=m kv=12.47 kva=900 pf=.8",
    "load by transformer size": (
        "new load.x bus1=m kv=12.47 xfkva=2000 pf=.9\nset allocationfactors=.7"
    ),
    "load by energy": "new load.x bus1=m kv=12.47 kwh=200000 kwhdays=28 cfactor=3 pf=.9",
    "allocated load": """new load.x bus1=m kv=12.47 xfkva=2000 pf=.9
        new energymeter.m element=line.main terminal=1 peakcurrent=[170 70 70]
        calcvoltagebases
        allocateloads""",
    "floating star": "new load.x bus1=m.1.2.3.4 kv=12.47 kw=900 model=2",
    "neutral impedance": f"{FOUR}new load.x bus1=f.1.4 phases=1 kv=7.2 kw=400 rneut=2 xneut=1",
    "earthed neutral": f"{FOUR}new load.x bus1=f.2.4 phases=1 kv=7.2 kw=400\n"
    "new reactor.earth bus1=f.4 phases=1 r=5 x=0",
    **{
        f"transformer {c}": STEP.format(c) + LOW
        for c in ("wye wye", "delta wye", "wye delta", "delta delta")
    },
    "leading transformer": STEP.format("delta wye")
    + "~ leadlag=lead %imag=2 %noloadloss=.4\n"
    + LOW,
    "transformer neutral": STEP.format("delta wye") + "~ wdg=2 bus=low.1.2.3.4 rneut=2 xneut=1\n"
    "new load.low bus1=low.1 phases=1 kv=2.4 kw=90",
    "three windings": "new transformer.t windings=3 buses=[m low shop] kvs=[12.47 4.16 .48] "
    "kvas=[2000 2000 500] conns=[delta wye wye] xhl=5 xht=6 xlt=4\n"
    "new load.shop bus1=shop kv=.48 kw=300\n" + LOW,
    "centre tap": "new transformer.t phases=1 windings=3 buses=[m.2 h.1.0 h.0.2] kvs=[7.2 .12 .12] "
    "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\nnew load.h1 bus1=h.1 phases=1 kv=.12 kw=9\n"
    "new load.h2 bus1=h.1.2 phases=1 kv=.24 kw=20 model=5",
    "autotransformer": "new autotrans.t buses=[m low] conns=[s w] kvs=[12.47 4.16] "
    "kvas=[2000 2000] xhx=4\n" + LOW,
    "regulator": REGULATOR.format("m"),
    "capacitors": "new capacitor.y bus1=m kv=12.47 kvar=[300 600] numsteps=2 states=[1 0]\n"
    "new capacitor.d bus1=m kv=12.47 kvar=300 conn=delta",
    "capacitor switched off": "new capacitor.c bus1=m kv=12.47 kvar=900\n"
    "new capcontrol.c capacitor=c element=line.main terminal=2 type=voltage "
    "ptratio=60 on=110 off=115",
    "unearthed capacitor switched off": (
        "new capacitor.c bus1=m bus2=m.4.4.4 kv=12.47\nopen capacitor.c 1"
    ),
    "series capacitor and reactors": "new capacitor.c bus1=m bus2=c kv=12.47 kvar=60000\n"
    "new reactor.r bus1=c bus2=r r=.1 x=2\nnew reactor.s bus1=r kv=12.47 kvar=500",
    "closed switch": "new line.sw bus1=m bus2=f switch=yes\nnew load.f bus1=f kv=12.47 kw=500",
    "loop": FAR + "new line.tie bus1=s bus2=f linecode=three length=5 units=km",
    "open tie": FAR
    + "new line.tie bus1=s bus2=f linecode=three length=5 units=km\nopen line.tie 2",
    "tie with one open conductor": FAR + "new line.tie bus1=s bus2=f length=5\nopen line.tie 1 2",
    "disabled elements": FAR
    + f"{LOAD} enabled=no\nnew line.tie bus1=s bus2=f length=5\ndisable line.tie",
    "second source": FAR
    + "new vsource.other bus1=f basekv=12.47 pu=1.01 angle=-2 mvasc3=50 mvasc1=40",
    "source impedance": "edit vsource.source z1=[.2 1] z2=[.3 1.4] z0=[.5 2] angle=30",
    "reversed source": "edit vsource.source sequence=negative",
    "source with no zero sequence": FAR
    + "new vsource.other bus1=f basekv=12.47 angle=-3 x1=9 x0=1e9",
    "one-phase source": (
        "new vsource.other bus1=m.2 phases=1 basekv=7.2 angle=-121 r1=1 x1=5 r0=1 x0=5"
    ),
    "earthed source neutral": (
        "edit vsource.source bus2=s.4.4.4\nnew reactor.n bus1=s.4 phases=1 r=1 x=1"
    ),
    "switch control": FAR + "new line.tie bus1=s bus2=f length=5\n"
    "new swtcontrol.t switchedobj=line.tie switchedterm=1 state=open",
    "blown fuse": FAR + "new line.tie bus1=s bus2=f length=1\nnew fuse.f line.tie ratedcurrent=1",
    "no load": "set loadmult=0",
    "two circuits on one pole": "new line.six bus1=m.1.2.3.1.2.3 bus2=f.1.2.3.5.6.7 "
    "phases=6 length=2\n"
    "new load.x bus1=f.5.6.7 kv=12.47 kw=900",
    "open-delta regulator": "new transformer.a phases=1 buses=[m.1.2 r.1.2] "
    "kvs=[12.47 12.47] xhl=1\n"
    "new transformer.c like=a buses=[m.3.2 r.3.2] taps=[1 1.05]\n"
    "new line.j phases=1 bus1=m.2 bus2=r.2\n"
    "new load.r bus1=r conn=delta kv=12.47 kw=500",
    "fault": "new fault.f bus1=m.2 phases=1 r=80",
    **{
        f"generator, model {k}": f"new generator.g bus1=m kv=12.47 kw=800 pf=.9 model={k}"
        for k in (1, 2, 4, 5, 7)
    },
    "delta generator": (
        "new generator.g bus1=m kv=12.47 kw=800 kvar=-100 conn=delta\nset genmult=.5"
    ),
    "generator holding a voltage": (
        "new generator.g bus1=m kv=12.47 kw=800 model=3 vpu=1.02 maxkvar=2000"
    ),
    "PV at its inverter's limit": "new pvsystem.p bus1=m.2 phases=1 kv=7.2 kva=300 pmpp=400 pf=.9",
    "PV with volt-var control": """new pvsystem.p bus1=m kv=12.47 kva=900 pmpp=600
        new xycurve.c npts=4 xarray=[.5 .95 1.02 1.5] yarray=[1 1 -1 -1]
        new invcontrol.i mode=voltvar vvc_curve1=c""",
    **{
        f"balanced {kind} in {conn}": (
            f"new {kind}.u bus1=m kv=12.47 conn={conn} balanced=yes {rest}"
        )
        for conn in ("wye", "delta")
        for kind, rest in [
            ("pvsystem", "kva=900 pmpp=800"),
            ("storage", "kwrated=400 kva=400 kw=300"),
        ]
    },
    **{
        f"storage {state}": (
            f"new storage.b bus1=m kv=12.47 kwrated=400 kva=400 %stored=50 state={state}"
        )
        for state in ("charging", "idling", "discharging")
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_power_flow_matches_opendss(feature):
    script = HEAD + FEATURES[feature] + TAIL
    expected = node_voltages(snapshot_opendss(script))
    result = edsdp.power_flow(read_script(script))
    assert len(result.voltages) == len(expected)
    assert voltage_error(result.voltages, expected) < 1e-7
    assert_replays(result, 1e-7)


ISOLATED = {
    "island": (
        "new line.lost bus1=x bus2=y\nnew load.lost bus1=y kv=12.47",
        "",
        "buses were dropped: x, y",
    ),
    "opened load": (f"{LOAD}\nopen load.x 1", "", "load.x"),
    "opened pv": ("new pvsystem.p bus1=m kv=12.47 pmpp=300\nopen pvsystem.p 1", "", "pvsystem.p"),
    "opened storage": ("new storage.b bus1=m kv=12.47 kw=20\nopen storage.b 1", "", "storage.b"),
    "load on no line": ("new load.lost bus1=y kv=12.47", "", "load.lost"),
    "open switch": (
        f"new line.sw bus1=m bus2=x switch=yes\n{REGULATOR.format('x')}"
        "new capacitor.c bus1=r kv=12.47\nnew capcontrol.c capacitor=c element=transformer.r\n"
        "open line.sw 1",
        "",
        "buses were dropped: r, x",
    ),
    "missing phase": (
        "new line.two bus1=m.1.3 bus2=f.1.3 phases=2\n"
        "new load.f bus1=f kv=12.47 kw=900 kvar=300 model=5",
        "new line.two bus1=m.1.3 bus2=f.1.3 phases=2\n"
        "new load.f bus1=f.1.3 phases=2 kv=12.47 kw=600 kvar=200 model=5",
        "part of load.f",
    ),
    "open conductor": (
        FAR + "open line.far 1 2",
        "new line.far bus1=m.1.3 bus2=f.1.3 phases=2 rmatrix=[.3|.11 .3] xmatrix=[.6|.25 .61]\n"
        "~ units=km length=2 cmatrix=[2.8|-.6 2.8]\n"
        "new load.far bus1=f.1.3 phases=2 kv=12.47 kw=400 pf=.9",
        "nodes were dropped: f.b",
    ),
    "dead phases beside a live neutral": (
        FOUR + "new line.on bus1=f.4 bus2=g.4 phases=1\n"
        "new transformer.t phases=1 buses=[g.1.4 h.1] kvs=[7.2 .12]\n"
        "new load.h bus1=h.1 phases=1 kv=.12",
        FOUR + "new line.on bus1=f.4 bus2=g.4 phases=1",
        "load.h",
    ),
}


@pytest.mark.parametrize("case", ISOLATED)
def test_what_no_source_reaches_is_dropped_with_a_note(case):
    given, equivalent, note = ISOLATED[case]
    feeder = read_script(HEAD + given + TAIL)
    assert note in " ".join(feeder.notes)
    result = edsdp.power_flow(feeder)
    expected = node_voltages(snapshot_opendss(HEAD + equivalent + TAIL))
    expected["vm_pu"] = expected.vm_volts / (
        12470 / 3**0.5
    )  # OpenDSS gives a bare neutral the least base.
    assert len(result.voltages) == len(expected)
    assert voltage_error(result.voltages, expected) < 1e-6
    assert_replays(result, 1e-7)


def test_bases_come_from_ratings_when_the_script_has_none():
    script = HEAD + "\n".join(
        FEATURES[name] for name in ("regulator", "three windings", "centre tap")
    )
    feeder = read_script(script.replace("transformer.t phases=1", "transformer.pole phases=1"))
    bases = {name: bus.base_volts for name, bus in feeder.buses.items()}
    kilovolts = {
        "s": 12.47,
        "m": 12.47,
        "r": 12.47,
        "low": 4.16,
        "shop": 0.48,
        "h": 0.12 * np.sqrt(3),
    }
    assert bases == pytest.approx({name: 1e3 * kv / np.sqrt(3) for name, kv in kilovolts.items()})
    assert_replays(edsdp.power_flow(feeder))


def test_the_default_list_of_levels_in_opendss_is_not_used():
    feeder = read_script("new circuit.c bus1=s basekv=11\ncalcvoltagebases")
    assert feeder.buses["s"].base_volts == pytest.approx(11e3 / np.sqrt(3))


def test_a_note_says_when_opendss_would_change_a_loads_model():
    assert read_script(HEAD + TAIL).notes == ()
    (note,) = read_script(HEAD + TAIL + "load.skew.vminpu=0.99").notes
    assert "vminpu" in note and "load.skew" in note


def test_a_bus_added_after_the_bases_takes_its_neighbours():
    feeder = read_script(HEAD + TAIL + FAR)
    assert feeder.buses["f"].base_volts == feeder.buses["m"].base_volts


@pytest.mark.parametrize(
    ("script", "argument"),
    [
        (HEAD, 50),
        ("set defaultbasefrequency=50" + HEAD, 60),
        (HEAD + "set defaultbasefreq=50", 60),
        (HEAD + "set basefrequency=50", 60),
        (HEAD.replace("pu=1.02", "pu=1.02 frequency=50"), 60),
    ],
)
def test_fifty_hertz_however_it_is_stated(script, argument):
    feeder = read_script(script + TAIL, argument)
    assert feeder.frequency_hz == 50
    assert (
        voltage_error(
            edsdp.power_flow(feeder).voltages, node_voltages(snapshot_opendss(HEAD + TAIL, 50))
        )
        < 1e-9
    )
    assert read_script(HEAD + TAIL).frequency_hz == 60
