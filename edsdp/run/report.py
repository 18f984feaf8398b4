"""From a confirmed dispatch and a certificate to the figures of a result. Solving and verifying share it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.problem.build import Profile, Study
from edsdp.problem.problem import TOLERANCE, Point, Problem
from edsdp.proof.certificate import Certificate, Dispatch
from edsdp.results.result import Status
from edsdp.results.tables import eased_table, point_tables, price_tables, violation_table
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import takeover
from edsdp.scenario.problems import listing

OPTIMAL_GAP = 1e-5
_LEAST_SHARE = 1e-3
"""Of what one phase of the loads and the devices' output would cost in the busiest slot."""


def gap(problem: Problem, point: Point, study: Study, bound: float | None) -> float | None:
    """The objective less its bound, over the sum of the slots' absolute values."""
    if bound is None:
        return None
    values = objective(problem, point, study)
    return float((values.sum() - bound) / max(abs(values).sum(), least_size(problem, point)))


def least_size(problem: Problem, point: Point) -> float:
    """What a gap is measured against where next to nothing is bought. No idle device counts in it."""
    if problem.circuit.network.feeder.format == 1:
        return _LEAST_SHARE * problem.unit
    power = (abs(point.flow.supplied) + abs(point.flow.demand[0])).sum(axis=1).max() / 3
    return float(_LEAST_SHARE * problem.base_cost * (power if power > TOLERANCE else 1))


def status(relative_gap: float | None) -> Status:
    return "optimal" if relative_gap is not None and relative_gap <= OPTIMAL_GAP else "feasible"


def objective(problem: Problem, point: Point, study: Study) -> np.ndarray:
    """What is minimised, in each slot: the cost, or the weighted sum of (P4)."""
    return problem.objective(point) * problem.unit if study.profile else problem.slot_costs(point)


def tables(study: Study, problem: Problem, point: Point, dispatch: Dispatch) -> dict[str, Any]:
    """Every table of a dispatch. A voltage profile has the limits that it breaks, and no prices."""
    made = point_tables(study.scenario, problem, point)
    if study.profile is None:
        made |= {"violations": eased_table(study)} if study.scenario.limits.no_worse else {}
        return made | price_tables(study.scenario, problem, point, dispatch.multipliers)
    limited = replace(study, profile=None).problem(dispatch.configurations)
    return made | {"violations": violation_table(limited, point, point.value(limited.limits) > TOLERANCE)}


def feeder_details(study: Study) -> dict[str, float]:
    unserved_kw = study.scenario.feeder.unserved_kw
    return {"unserved_kw": unserved_kw} if unserved_kw and study.scenario.feeder.format > 1 else {}


def power_flow_details(made: dict[str, Any]) -> dict[str, float]:
    return {
        "pcc_kw": float(made["dispatch"].p_kw.sum()),
        "pcc_kvar": float(made["dispatch"].q_kvar.sum()),
        "loss_kw": float(made["slots"].loss_kw.sum()),
    }


def profile_details(study: Study, profile: Profile, made: dict[str, Any], value: float) -> dict[str, float]:
    phases = judged_voltages(study.scenario, made["voltages"]).vm_pu
    return vars(profile) | {
        "objective": value,
        "deviation": float(((phases**2 - profile.reference_pu**2) ** 2).sum()),
    }


def conditions(study: Study, problem: Problem, certificate: Certificate) -> tuple[str, ...]:
    """What a bound, or a proof that there is no dispatch, takes as given."""
    scenario, said = study.scenario, list(_on_controls(study))
    if fixed := takeover.held(scenario.feeder, scenario.fixed_units):
        said.append(f"These do what they do with the devices idle: {listing(fixed)}.")
    if scenario.limits.no_worse and study.profile is None and study.eased:
        said.append("Limits that the feeder breaks with the devices idle are eased to what it reaches then.")
    if certificate.cases and problem.unconfined.any():
        low, high = certificate.assumed
        said.append(
            f"Each load or device that no voltage limit confines, such as one between two phases, sees from "
            f"{low:g} to {high:g} of its bus's base voltage, line to line where it sits between phases."
        )
    said += problem.assumptions
    if covered := _covered_powers(study, certificate):
        said.append(
            "Ratings near the short-circuit power of a bus are covered only in part. On each phase, in kW or "
            f"kvar: {', '.join(f'{name} up to {most:,.10g}' for name, most in covered.items())}."
        )
    return tuple(said)


def _on_controls(study: Study) -> Iterator[str]:
    """The conditions on taps and capacitors that are not decisions."""
    scenario, controls = study.scenario, study.scenario.feeder.controls
    taps = {name for name, _ in controls.taps} - scenario.decided
    capacitors = controls.capacitors.keys() - scenario.decided
    if not (taps or capacitors):
        return
    what = " and ".join(["regulator taps"] * bool(taps) + ["capacitors"] * bool(capacitors))
    if study.rest:
        yield (
            f"The {what} stand as in controls.csv, where the feeder's controls rest under this dispatch. The "
            "bound covers the dispatches that leave them at rest there, and no other of their states."
        )
    elif study.is_loosened or scenario.free_taps:
        yield f"The {what} that no control moves stay where the script leaves them."
    else:
        but = ", but for the switched capacitors," if scenario.switched_capacitors else ""
        yield f"The {what}{but} stay where `controls: {scenario.controls}` puts them before dispatch."


def _covered_powers(study: Study, certificate: Certificate) -> dict[str, float]:
    """For each device with a bound that some case draws in, the least such bound, cut to two digits."""
    least: dict[str, float] = {}
    for case in (case for case in certificate.cases if case.is_near):
        whole = study.problem(case.configuration)
        part = case.covered(whole)
        ends = np.stack([part.low, part.high])
        drawn = np.where(ends != [whole.low, whole.high], abs(ends), np.inf).min(axis=0)
        for device in whole.injections:
            terms = np.append(device.p_kw.linear, device.q_kvar.linear)
            terms = terms[terms["weight"] != 0]
            most = (abs(terms["weight"]) * drawn[terms["variable"]]).min(initial=np.inf)
            least[device.name] = min(most, least.get(device.name, np.inf))
    steps = {name: 10 ** (np.floor(np.log10(most)) - 1) for name, most in least.items() if most < np.inf}
    return {name: least[name] // step * step for name, step in steps.items()}
