"""What a result claims: its gap, its status, its tables and its details.

A solve and `verify` both compute them here, so that they cannot differ in what they mean.
"""

from dataclasses import replace
from typing import Any

from edsdp.engine.problem.builder import ProblemBuilder, Profile
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Dispatch
from edsdp.engine.proof.certificate import OPTIMAL_GAP
from edsdp.results.data import Status
from edsdp.results.tables import broken_table, eased_table, point_tables, price_tables
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Feeder, Scenario

_LEAST_SHARE = 1e-3
"""Of what one phase of the loads and the devices' output would cost in the busiest slot."""


def gap(
    problem: StatedProblem, point: Point, builder: ProblemBuilder, bound: float | None
) -> float | None:
    """The objective less its bound, over the sum of the slots' absolute values."""
    if bound is None:
        return None
    values = builder.objective(problem, point)
    size = max(abs(values).sum(), least_size(problem, point))
    return float((values.sum() - bound) / size)


def least_size(problem: StatedProblem, point: Point) -> float:
    """What a gap is measured against where next to nothing is bought. No idle device counts."""
    if not problem.circuit.network.feeder.rules.floors_gap_by_power:
        return _LEAST_SHARE * problem.unit
    by_slot = (abs(point.flow.supplied) + abs(point.flow.demand[0])).sum(axis=1)
    one_phase = by_slot.max() / 3
    if one_phase <= TOLERANCE:
        one_phase = 1  # Nothing flows at all, so take the power base.
    return float(_LEAST_SHARE * problem.base_cost * one_phase)


def status(relative_gap: float | None) -> Status:
    """The status of a confirmed dispatch with this gap."""
    is_closed = relative_gap is not None and relative_gap <= OPTIMAL_GAP
    return "optimal" if is_closed else "feasible"


def tables(
    builder: ProblemBuilder, problem: StatedProblem, point: Point, dispatch: Dispatch
) -> dict[str, Any]:
    """Every table of a dispatch. A voltage profile has the limits that it breaks, and no prices."""
    scenario = builder.scenario
    by_name = point_tables(scenario, problem, point)
    if builder.profile:
        with_limits = replace(builder, profile=None).problem(dispatch.configurations)
        by_name["violations"] = broken_table(with_limits, point)
        return by_name
    if scenario.limits.no_worse:
        by_name["violations"] = eased_table(builder)
    return by_name | price_tables(scenario, problem, point, dispatch.multipliers)


def feeder_details(feeder: Feeder) -> dict[str, float]:
    """The figures of the feeder itself: any load that it leaves unserved."""
    if feeder.unserved_kw and feeder.rules.has_unserved_load:
        return {"unserved_kw": feeder.unserved_kw}
    return {}


def power_flow_details(tables: dict[str, Any]) -> dict[str, float]:
    """The figures of a power flow, from its tables."""
    return {
        "pcc_kw": float(tables["dispatch"].p_kw.sum()),
        "pcc_kvar": float(tables["dispatch"].q_kvar.sum()),
        "loss_kw": float(tables["slots"].loss_kw.sum()),
    }


def profile_details(
    scenario: Scenario, profile: Profile, tables: dict[str, Any], objective: float
) -> dict[str, float]:
    """The figures of a voltage profile: its settings, its objective, and the voltages' part."""
    vm_pu = judged_voltages(scenario, tables["voltages"]).vm_pu
    return {
        "weight": profile.weight,
        "reference_pu": profile.reference_pu,
        "objective": objective,
        "deviation": float(((vm_pu**2 - profile.reference_pu**2) ** 2).sum()),
    }
