"""With no device, a feeder runs as in OpenDSS's own time-series run."""

import os

import numpy as np
import pytest
from opendss_oracle import assert_replays, own_run, supplied_kva

import edsdp
from edsdp.readers.opendss import read_script

HEAD = """new circuit.t basekv=12.47 bus1=s mvasc3=300 mvasc1=280
new transformer.reg buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new line.a bus1=r bus2=m r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=4
new line.b bus1=m bus2=e r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=3
"""
TOWN = "new load.town bus1=e kv=12.47 kw=900 pf=0.9 vminpu=0.7 vmaxpu=1.3"
TAIL = "\nset voltagebases=[12.47]\ncalcvoltagebases\n"
DAY = "new loadshape.day npts=4 interval=6 mult=[0.3 0.9 1 0.5]\n"
RISING = " ".join(f"{0.2 + k / 20:g}" for k in range(12))
YEAR = f"new loadshape.year npts=12 interval=6 mult=[{RISING}]\n"
WIDE = {"voltage_pu": [0.5, 1.5]}

REASONS = ("keep their model", "Slot 1 was solved twice", "did not settle")
"""The notes that may excuse a difference, of those that the manual lists."""


def run(script, slots=4, minutes=360, **keys):
    feeder = read_script(script)
    scenario = edsdp.Scenario(
        feeder=feeder, prices=[30] * slots, slot_minutes=minutes, limits=WIDE, **keys
    )
    return edsdp.solve(scenario)


def random_script(random, slots, minutes, mode):
    """Shapes of each kind, loads, units and controls, in a random mix."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def values(low, high, count):
        return f"[{' '.join(f'{value:.3f}' for value in random.uniform(low, high, count))}]"

    def shape(name, low, high, more=""):
        count = pick(slots, slots + 3, 2 * slots, 3)
        q = pick("", "", f"qmult={values(low / 2, high / 2, count)}")
        points = f"npts={count} minterval={minutes} mult={values(low, high, count)}"
        lines.append(f"new loadshape.{name} {points} {q} {more}")
        return f"{pick('daily', mode, mode, 'yearly')}={name}"

    def place():
        return pick("bus1=m kv=12.47", "bus1=e kv=12.47 conn=delta", "bus1=e.2 phases=1 kv=7.2")

    lines = [HEAD, pick("", "", "set loadmult=0.8", "set year=3 %growth=4")]
    for k in range(3):
        own = (
            shape(f"l{k}", 0.3, 1.2)
            if random.random() < 0.7
            else shape(f"l{k}", 100, 500, "useactual=yes")
        )
        size = f"kw={random.uniform(200, 700):.0f} {pick('pf=0.9', 'kvar=120', 'pf=1', '')}"
        model = pick(
            "", "", "model=2", "model=4", "model=5", "model=6", "status=fixed", "status=exempt"
        )
        lines.append(
            f"new load.l{k} {place()} {pick(f'{size} {own}', f'{own} {size}', size)} "
            f"{model} vminpu=0.7"
        )
    if has_solar := random.random() < 0.7:
        lines.append("new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.93 0.97]")
        lines.append("new xycurve.heat npts=2 xarray=[0 100] yarray=[1.2 0.6]")
        lines.append(
            f"new tshape.air npts={slots} minterval={minutes} temp={values(10, 60, slots)}"
        )
        extra = pick(
            "", "effcurve=eff p-tcurve=heat tdaily=air", "pf=-0.9", "balanced=yes", "model=2"
        )
        lines.append(f"new pvsystem.p {place()} kva=500 pmpp=550 {shape('sun', 0, 1)} {extra}")
    if has_solar and random.random() < 0.3:
        lines.append("new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]")
        lines.append("new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.3")
    if random.random() < 0.7:
        way = pick(
            "state=discharging", "state=charging", "", "", f"dispmode=follow {shape('plan', -1, 1)}"
        )
        kwh = random.uniform(0.5, 3) * 5 * minutes
        lines.append(
            f"new storage.b {place()} kwrated=300 kva=300 kwhrated={kwh:.0f} %stored=60 {way}"
        )
        if not way:
            target = pick(
                "modedis=peakshave monphase=avg kwtarget=700", "modedis=time timedis=3 timecharge=9"
            )
            lines.append(f"new storagecontroller.c element=line.a {target}")
    if random.random() < 0.5:
        way = pick(
            shape("wind", 0, 1),
            "dispvalue=0.6",
            "model=3 vpu=0.99 maxkvar=900 minkvar=-900",
            "model=5",
        )
        lines.append(f"new generator.g bus1=e kv=12.47 kw=300 pf=0.95 {way}")
    if random.random() < 0.5:
        rule = pick("time onsetting=2 offsetting=7", "kvar onsetting=350 offsetting=-150")
        lines.append("new capacitor.c bus1=m kv=12.47 kvar=300")
        lines.append(f"new capcontrol.c element=line.a capacitor=c type={rule}")
    if random.random() < 0.5:
        lines.append(
            "new regcontrol.r transformer=reg winding=2 vreg=121 band=1.5 ptratio=60 bus=m"
        )
    if random.random() < 0.2:
        lines.append(f"edit vsource.source pu=1.02 {shape('grid', 0.98, 1.03)}")
    return "\n".join([*lines, TAIL, "set maxcontroliter=100 maxiterations=100", pick("", "solve")])


def supply_and_imbalance(circuit):
    """The substation's kVA, and the sum of the kVA that enter all elements, which should be 0."""
    total = 0j
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        total += np.asarray(circuit.ActiveCktElement.Powers).view(complex).sum() * (
            "Control" not in name
        )
    return -complex(*circuit.TotalPower), total


@pytest.mark.parametrize("seed", range(int(os.environ.get("EDSDP_SCRIPTS", 60))))
def test_random_scripts_run_as_in_opendss(seed):
    random = np.random.default_rng(seed)
    slots, minutes, mode = (
        8,
        random.choice([15, 60, 180]),
        random.choice(["daily", "yearly", "duty"]),
    )
    script, day = random_script(random, slots, minutes, mode), int(random.choice([1, 1, 2]))
    result = run(script, slots, minutes, shapes={"kind": mode, "day": day})
    assert_replays(result)
    said = " ".join(result.notes)
    if not any(reason in said for reason in REASONS):
        theirs, imbalance = own_run(
            script, slots, minutes, mode, 24 * (day - 1), supply_and_imbalance
        ).T
        if abs(imbalance).max() > 1e-3:
            assert "can be out of balance" in said
        else:
            assert supplied_kva(result) == pytest.approx(theirs, rel=1e-5)
        assert "differs from OpenDSS" not in said


def test_a_battery_runs_empty_and_solar_sets():
    units = """new loadshape.sun npts=4 interval=6 mult=[0 0.7 0.9 0]
        new pvsystem.roof bus1=s kv=12.47 kva=600 pmpp=600 daily=sun
        new storage.bank bus1=s kv=12.47 kwrated=500 kva=500 kwhrated=2999 %reserve=0
        ~ %effdischarge=100 %idlingkw=0 state=discharging"""
    result = run(f"{HEAD}{TOWN}\n{units}{TAIL}")
    assert result.slots.load_kw.tolist() == pytest.approx([900 - 500, 900 - 420, 900 - 540, 900])
    assert edsdp.verify(result).ok


@pytest.mark.parametrize("target", [600, 100])
def test_a_controller_that_acted_in_the_snapshot_acts_in_the_first_slot(target):
    units = f"""new storage.bank bus1=e kv=12.47 kwrated=500 kva=500 kwhrated=2000 %stored=70
        new storagecontroller.shave element=line.a modedis=peakshave monphase=avg
        ~ kwtarget={target}"""
    script = f"{HEAD}{TOWN}\n{units}{TAIL}solve"
    result, snapshot = run(script, 1, 60), edsdp.power_flow(read_script(script))
    assert supplied_kva(result).real == pytest.approx([snapshot.details["pcc_kw"]], rel=1e-3)
    assert snapshot.details["pcc_kw"] < 610


@pytest.mark.parametrize(
    ("lines", "keys", "factors", "note"),
    [
        ("load.town.yearly=year", {}, [0.2, 0.25, 0.3, 0.35], "from day 1"),
        ("load.town.yearly=year", {"shapes": {"day": 3}}, [0.6, 0.65, 0.7, 0.75], None),
        ("load.town.yearly=year", {"shapes": {"kind": "daily"}}, [1] * 4, "no daily shape"),
        ("load.town.duty=day", {}, [0.3, 0.9, 1, 0.5], None),
        ("edit load.town daily=day yearly=year", {}, [0.3, 0.9, 1, 0.5], "For its yearly ones"),
        (
            "edit load.town daily=day yearly=year\nsolve mode=y",
            {},
            [0.2, 0.25, 0.3, 0.35],
            "For its daily",
        ),
        ("load.town.yearly=year", {"loads": {"profile": 0.5}}, [0.5] * 4, None),
        (
            "load.town.yearly=year",
            {"starts": [f"2025-01-02 {hour:02d}:00" for hour in (0, 6, 12, 18)]},
            [0.4, 0.45, 0.5, 0.55],
            "from day 2",
        ),
    ],
)
def test_the_kind_of_shape_and_the_day_are_chosen_in_the_open(lines, keys, factors, note):
    result = run(f"{HEAD}{DAY}{YEAR}{TOWN}\n{lines}{TAIL}", **keys)
    assert result.slots.load_kw.tolist() == pytest.approx(900 * np.array(factors))
    said = " ".join(text for text in result.notes if "solve in" not in text)
    assert note in said if note else not said


@pytest.mark.parametrize(("minutes", "means"), [(720, [0.6, 0.75]), (180, [0.3, 0.3, 0.9, 0.9])])
def test_loads_and_units_take_the_mean_of_a_shape_with_other_steps(minutes, means):
    solar = "new pvsystem.p bus1=m kv=12.47 kva=400 pmpp=400 daily=day"
    result = run(f"{HEAD}{DAY}{TOWN} daily=day\n{solar}{TAIL}", len(means), minutes)
    assert result.slots.load_kw.tolist() == pytest.approx((900 - 400) * np.array(means))
    (note,) = result.notes
    assert "takes the mean" in note


def test_the_scripts_units_answer_the_scenarios_loads_and_source():
    holding = "new generator.g bus1=e kv=12.47 kw=200 model=3 vpu=1 maxkvar=4000 minkvar=-4000"
    script = f"{HEAD}{DAY}{TOWN} daily=day\n{holding}\nvsource.source.daily=day{TAIL}"
    result = run(script, loads={"profile": [0.2, 1, 2, 1]}, source={"voltage_pu": [1, 1, 1, 1.02]})
    assert result.voltages.query("bus == 'e'").vm_pu.tolist() == pytest.approx([1] * 12, abs=1e-6)
    assert not [note for note in result.notes if "differs from OpenDSS" in note]
    assert_replays(result)


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        (
            "new xycurve.c npts=2 xarray=[.5 1.5] yarray=[1 -1]\nnew invcontrol.vv vvc_curve1=c",
            "invcontrol.vv",
        ),
        ("pvsystem.p.balanced=yes", "pvsystem.p"),
    ],
)
def test_what_would_react_is_named_until_it_is_dispatched(lines, name):
    script = f"""{HEAD}{DAY}{TOWN}
        new pvsystem.p bus1=e kv=12.47 kva=500 pmpp=300 daily=day
        {lines}
        new fuse.f line.b ratedcurrent=900{TAIL}"""
    held, dispatched = run(script), run(script, from_script="all")
    for said in (held.notes, held.conditions):
        assert any(name in text and "fuse.f" in text for text in said)
    assert name not in " ".join(dispatched.notes + dispatched.conditions)
    assert edsdp.verify(held).ok


def test_frozen_controls_leave_the_storage_controller_running():
    lines = """new capacitor.c bus1=m kv=12.47 kvar=300
        new capcontrol.c element=line.a capacitor=c type=time onsetting=7 offsetting=21
        new storage.b bus1=e kv=12.47 kwrated=500 kva=500 kwhrated=90000 %idlingkw=0
        new storagecontroller.s element=line.a modedis=peakshave monphase=avg kwtarget=600"""
    result = run(f"{HEAD}{DAY}{TOWN} daily=day\n{lines}{TAIL}", controls="frozen")
    assert result.controls.value.nunique() == 1
    assert supplied_kva(result).real[1:3] == pytest.approx(600, rel=0.02)


def test_solar_with_no_shape_does_not_shine_all_night_in_silence():
    script = f"{HEAD}{TOWN}\nnew pvsystem.p bus1=e kv=12.47{TAIL}"
    for keys, said in [
        ({}, True),
        ({"from_script": "all"}, True),
        ({"solar": [{"name": "p", "available": 0.5}]}, False),
    ]:
        assert ("day and night: pvsystem.p" in " ".join(run(script, **keys).notes)) == said


@pytest.mark.parametrize("order", [1, -1])
def test_a_control_goes_on_when_one_of_its_units_is_cut_off(order):
    units = ["new pvsystem.near bus1=e kv=12.47 daily=day", "new pvsystem.far bus1=island kv=12.47"]
    control = (
        "new xycurve.c npts=2 xarray=[.5 1.5] yarray=[5 -5]\n"
        "new invcontrol.i vvc_curve1=c deltaq_factor=.3"
    )
    whole, alone = (
        "\n".join([HEAD, DAY, TOWN, *some, control, TAIL]) for some in (units[::order], units[:1])
    )
    result = run(whole)
    assert supplied_kva(result) == pytest.approx(own_run(alone, 4, 360), rel=1e-5)
    assert "differs" not in " ".join(result.notes)
    assert_replays(result)


def test_a_control_whose_units_are_all_dispatched_leaves_the_rest_running():
    lines = """new xycurve.c npts=2 xarray=[.5 1.5] yarray=[1 -1]
        new invcontrol.i vvc_curve1=c
        new pvsystem.p bus1=e kv=12.47 irradiance=0 kvarmax=0 kvarmaxabs=0
        """
    wind = "new generator.wind bus1=m kv=12.47 kw=300 daily=day"
    result = run(f"{HEAD}{DAY}{TOWN}\n{lines}{wind}{TAIL}", from_script="all")
    assert supplied_kva(result) == pytest.approx(
        own_run(f"{HEAD}{DAY}{TOWN}\n{wind}{TAIL}", 4, 360), rel=1e-5
    )
    assert "differs" not in " ".join(result.notes)


def test_a_difference_from_opendss_is_never_silent():
    curve = "new loadshape.cvr npts=4 interval=6 mult=[0.1 3 0.1 3]"
    result = run(f"{HEAD}{DAY}{curve}\n{TOWN} model=4 yearly=day cvrcurve=cvr{TAIL}")
    assert "differs from OpenDSS's own run" in " ".join(result.notes)
    heavy = run(f"{HEAD}{TOWN} vminpu=0.95{TAIL}", loads={"profile": [1, 4, 1, 1]})
    assert "vminpu" in " ".join(heavy.notes) and "vminpu" not in " ".join(
        heavy.scenario.feeder.notes
    )


def test_sources_that_part_ways_are_refused():
    other = "new vsource.other bus1=e basekv=12.47 mvasc3=20 mvasc1=20 daily=day"
    with pytest.raises(edsdp.InputError, match=r"set source\.voltage_pu"):
        run(f"{HEAD}{DAY}{TOWN}\n{other}{TAIL}")
