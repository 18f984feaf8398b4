"""Each of the paper's printed forms fails on a small case that the package gets right."""

import numpy as np
import pytest
from hand_case import (
    CAPACITOR_KVAR,
    LINES,
    LOADS,
    TO_NEUTRAL,
    amps,
    end_kva,
    feeder,
    per_unit,
    power_factor,
    scenario,
    substation_kva,
    volts,
)
from opendss_oracle import assert_replays

import edsdp

BUSES = ("source", "mid", "end")


@pytest.fixture(scope="module")
def plain():
    return edsdp.solve(scenario())


@pytest.mark.parametrize(
    ("key", "limit", "conductors"),
    [("current_a", 225, np.eye(3)), ("neutral_a", 16, TO_NEUTRAL[:, None])],
)
def test_lemma_2_bounds_a_squared_current_by_an_unsquared_limit(plain, key, limit, conductors):
    held = edsdp.solve(scenario({f"limits.lines.source_mid.{key}": limit}))
    within, beyond = (abs(amps(run, "source_mid") @ conductors).max() for run in (held, plain))
    assert within == pytest.approx(limit) and beyond > 1.05 * limit
    assert not within**2 <= limit, "in amperes, the printed form refuses a safe current"
    base = 1000
    assert (beyond / base) ** 2 <= limit / base, "in per unit, it admits an overload"


def test_lemma_3_needs_the_tangent():
    eta = 0.8
    kva = substation_kva(edsdp.solve(scenario({"prices": [40, 50], "limits.pcc_pf_min": eta})))
    assert (abs(kva.imag) / kva.real).max() == pytest.approx(np.tan(np.arccos(eta)))
    assert power_factor(np.array(1 + 1j * eta)) < eta, (
        "eta itself as the coefficient admits too low a PF"
    )


@pytest.mark.parametrize(("scale", "eta", "meets"), [(1.0, 0.85, True), (0.12, 0.9, False)])
def test_lemma_4_refuses_a_good_power_factor_and_admits_a_bad_one(scale, eta, meets):
    case = scenario({"loads.scale": scale, "generators": []})
    run = edsdp.solve(case)
    kva = (end_kva(run) + (scale - 1) * LOADS["end"])[0]

    def printed(s):
        matrix = [[-((s.real / eta) ** 2), s.real + s.imag], [s.real + s.imag, -1]]
        return np.linalg.eigvalsh(matrix).max() <= 0

    assert list(power_factor(kva) >= eta) == [meets] * 3
    assert list(map(printed, kva)) == [not meets] * 3
    assert (edsdp.solve(case.replace({"limits.bus_pf_min.end": eta})).cost is not None) == meets


def test_p5_with_the_voltage_limits_has_no_profile_just_when_one_is_needed():
    case = scenario({"generators": [], "limits.voltage_pu.0": 0.99})
    assert edsdp.solve(case, "sdp").status == "infeasible"  # under the printed constraints
    assert per_unit(edsdp.voltage_profile(case, method="sdp"), "end").min() < 0.99


@pytest.mark.parametrize(("costs", "misleads"), [([30, 40], True), ([30, 30], False)])
def test_charging_for_net_injection_misleads_an_elastic_load_if_the_cost_varies(costs, misleads):
    def run(start, end):
        car = {
            "name": "car",
            "bus": "end",
            "phase": "a",
            "energy_kwh": 50,
            "start": start,
            "end": end,
        }
        return edsdp.solve(
            scenario({"elastic_loads": [car], "generators.unit.cost_per_mwh": costs})
        )

    def printed(result):
        injected = -(volts(result, "end") * amps(result, "mid_end").conj()).real.sum(axis=1) / 1e3
        return (substation_kva(result).real.sum(axis=1) @ [20, 25] + injected @ costs) / 1e3

    early = run("00:00", "01:00")
    late = run("01:00", "02:00")
    free = run("00:00", "02:00")
    assert free.cost == pytest.approx(early.cost) and early.cost < late.cost
    assert (printed(late) < printed(early)) == misleads
    assert printed(early) < early.cost - 10, "fixed loads alone shift the value"


def test_the_balance_at_a_generators_node_needs_its_capacitor(plain):
    injected = -(volts(plain, "end") * amps(plain, "mid_end").conj()).imag / 1e3
    generated = plain.dispatch.query("device == 'unit'").q_kvar.to_numpy().reshape(2, 3)
    printed = generated - LOADS["end"].imag
    assert injected - printed == pytest.approx(CAPACITOR_KVAR * per_unit(plain, "end") ** 2)


def test_the_cost_needs_the_length_of_a_slot(plain):
    quarters = edsdp.solve(scenario({"prices": np.repeat([20, 25], 4), "slot_minutes": 15}))
    printed = substation_kva(quarters).real.sum(axis=1) @ quarters.scenario.prices / 1e3
    assert quarters.cost == pytest.approx(plain.cost)
    assert printed == pytest.approx(4 * plain.cost)


def test_proposition_1_leaves_the_angle_open(plain):
    v = np.hstack([volts(plain, bus)[0] for bus in BUSES])
    d = np.r_[v[:3], np.ones(6)]
    matrix = np.outer(v / d, (v / d).conj())
    values, vectors = np.linalg.eigh(matrix)
    for u in (vectors[:, -1] * np.exp(1j * angle) for angle in (1, 2)):
        assert matrix @ u == pytest.approx(values[-1] * u)
        printed = np.sqrt(values[-1]) * d * u
        assert printed != pytest.approx(v, rel=0.1)
        assert printed * abs(u[0]) / u[0] == pytest.approx(v)
    for method in ("sdp", "dense"):
        assert edsdp.solve(scenario(), method).details["recovery_error_pu"] < 1e-5


def test_proposition_1_applies_the_source_voltage_twice(plain):
    v = np.hstack([volts(plain, bus)[0] for bus in BUSES])
    d = np.diag(np.r_[v[:3], np.ones(6)])
    y = np.linalg.inv(LINES["source_mid"])
    row = np.zeros((9, 9), dtype=complex)
    row[0, :6] = np.r_[y[0], -y[0]]
    phi = d.conj() @ (row + row.conj().T) / 2 @ d
    x = np.linalg.solve(d, v)
    supplied = plain.dispatch.query("device == 'pcc'").p_kw.iloc[0] * 1e3
    assert (x.conj() @ phi @ x).real == pytest.approx(supplied)
    assert (v.conj() @ phi @ v).real != pytest.approx(supplied, rel=0.5)


def test_a_padded_impedance_has_no_inverse():
    ohms = LINES["mid_end"][:2, :2]
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.inv(np.pad(ohms, (0, 1)))
    lateral = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "phases": "ab", "ohms": ohms}],
        loads=[{"bus": "end", "phases": "ab", "kw": 200, "kvar": 50}],
    )
    result = edsdp.solve(edsdp.Scenario(feeder=lateral, prices=[20]), "dense")
    source = volts(result, "source")[0]
    end = np.r_[volts(result, "end")[0], 0]
    drawn = end * (np.pad(np.linalg.inv(ohms), (0, 1)) @ (source - end)).conj() / 1e3
    assert drawn == pytest.approx([200 + 50j, 200 + 50j, 0])


def test_conductor_losses_leave_out_mutual_resistance(plain):
    currents = {line: amps(plain, line)[0] for line in LINES}
    whole = sum((i.conj() @ LINES[line] @ i).real for line, i in currents.items()) / 1e3
    assert plain.slots.loss_kw[0] == pytest.approx(whole, rel=1e-5)
    assert plain.lines.query("slot == 1").loss_kw.sum() > 1.5 * whole


def test_line_currents_leave_out_charging():
    nanofarads = 20_000
    result = edsdp.solve(scenario({"feeder": feeder(nanofarads)}))
    series = amps(result, "mid_end")[0]
    terminal = series + 1j * np.pi * 60 * nanofarads * 1e-9 * volts(result, "mid")[0]
    listed = result.lines.query("slot == 1 and line == 'mid_end'").current_a.to_numpy()
    assert listed == pytest.approx(abs(series))
    assert (abs(listed - abs(terminal)) > 1).all()
    assert_replays(result)
