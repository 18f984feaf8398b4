"""Check a result again from its inputs and certificate, with linear algebra alone: no optimiser is called."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from edsdp.errors import InputError, PowerFlowError
from edsdp.problem.build import Study
from edsdp.problem.model import Extra
from edsdp.problem.problem import TOLERANCE
from edsdp.proof.certificate import Certificate, as_saved
from edsdp.results.folder import load_result
from edsdp.results.replay import operation_of
from edsdp.results.result import Result
from edsdp.results.tables import point_tables
from edsdp.run import report

Check = tuple[bool, str, str]
"""Whether it passed, what to say if so, and what to say if not."""

_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Verdict:
    """What :func:`verify` confirmed, and what it could not."""

    checks: tuple[str, ...]
    failures: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok


def verify(result: Result | str | PathLike[str], extras: Sequence[Extra] = ()) -> Verdict:
    """Confirm that a result, or a result folder, is feasible and that its bound holds for its own inputs.

    The power flow, the limits, the tables and the bound are all computed again. A result that was solved
    with `extras` needs the same ones here.
    """
    result = result if isinstance(result, Result) else load_result(result)
    checks: list[Check] = []
    try:
        checks.extend(_checks(result, extras))
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError, PowerFlowError) as error:
        checks.append((False, "", f"The certificate does not fit the result's inputs: {error}"))
    return Verdict(
        tuple(text for ok, text, _ in checks if ok), tuple(text for ok, _, text in checks if not ok)
    )


def _checks(result: Result, extras: Sequence[Extra]) -> Iterator[Check]:
    scenario, saved = result.scenario, result.certificate
    if result.method == "powerflow" and result.status == "feasible" and result.cost is None:
        study = Study(scenario, operation_of(result))
        problem = study.problem()
        tables = point_tables(scenario, problem, problem.at(np.empty(0)))
        yield from _same_tables(result, tables)
        yield from _same_details(result, report.power_flow_details(tables) | report.feeder_details(study))
        if (result.lower_bound, result.gap) != (None, None):
            yield False, "", "A power flow has no bound and no gap."
        return
    if saved is None:
        yield False, "", f"This result, of status {result.status}, has no certificate to check."
        return
    if saved["extras"] != len(extras):
        raise InputError(
            f"This result was solved with {saved['extras']} extras. Pass the same ones to edsdp.verify."
        )
    study = as_saved(Study(scenario, operation_of(result), tuple(extras)), saved)
    certificate = Certificate.recomputed(saved, study)
    bound, dispatch = certificate.bound(study), certificate.dispatch
    problem = study.problem(dispatch.configurations if dispatch else 0)
    yield from _same_details(result, report.feeder_details(study))
    stated = report.conditions(study, problem, certificate) if dispatch or certificate.cases else ()
    if tuple(result.conditions) != stated:
        yield False, "", "The stated conditions are not those of the certificate."
    if dispatch is None:
        bare = (
            (result.cost, result.lower_bound, result.gap) == (None,) * 3
            and result.dispatch.empty
            and result.voltages.empty
        )
        proved = result.status == "infeasible" and bare and (bound == np.inf or bool(problem.causes))
        yield proved, "No dispatch exists.", f"The certificate does not support the status {result.status}."
        return

    point = problem.at(dispatch.variables)
    violation = problem.violation(point)
    error = max(violation, abs(point.flow.mismatch).max())
    allowed = study.switches_by_slot or len(set(dispatch.configurations)) == 1
    yield (
        violation <= TOLERANCE and allowed and not problem.causes,
        f"The dispatch meets the AC equations and every constraint, to {error:.0e}.",
        f"The dispatch breaks a constraint, by {violation:.1e} of its size.",
    )
    tables = report.tables(study, problem, point, dispatch)
    yield from _same_tables(result, tables)
    if study.profile:
        value = float(report.objective(problem, point, study).sum())
        yield from _same_details(result, report.profile_details(study, study.profile, tables, value))
    costs = problem.slot_costs(point)
    yield (
        result.cost is not None
        and abs(result.cost - costs.sum()) <= 1e-8 * (abs(costs).sum() + report.least_size(problem, point)),
        f"The cost is {costs.sum():.10g}.",
        f"The cost is {costs.sum():.10g}, not {result.cost}.",
    )
    claimed = result.details.get("objective_bound") if study.profile else result.lower_bound
    gap = report.gap(problem, point, study, claimed)
    if gap is not None:
        proved_gap = report.gap(problem, point, study, bound)
        yield (
            proved_gap is not None
            and proved_gap <= gap + 1e-8
            and (study.profile is None or result.lower_bound is None),
            f"No dispatch does better than {claimed:.10g}.",
            f"The certificate gives the bound {bound:.10g}, not {claimed:.10g}.",
        )
    same_gap = result.gap is None if gap is None else result.gap is not None and abs(result.gap - gap) <= 1e-8
    yield (
        same_gap and result.status == report.status(result.gap),
        f"The gap and the status {result.status} follow.",
        f"The status is {report.status(result.gap)} at that gap, not {result.status}."
        if same_gap
        else "The gap does not follow from the cost and the bound.",
    )


def _same_details(result: Result, details: dict[str, float]) -> Iterator[Check]:
    for name, value in details.items():
        if not np.isclose(result.details.get(name, np.nan), value, _AGREEMENT, _AGREEMENT):
            yield False, "", f"The {name} is {value:.10g}, not {result.details.get(name)}."


def _same_tables(result: Result, tables: dict[str, pd.DataFrame]) -> Iterator[Check]:
    different = [name for name, table in tables.items() if not _same(getattr(result, name), table)]
    yield (
        not different,
        f"The tables follow from the power flow: {', '.join(tables)}.",
        f"These tables do not follow from the power flow: {', '.join(different)}.",
    )


def _same(given: pd.DataFrame, computed: pd.DataFrame) -> bool:
    if len(given) != len(computed):
        return False
    for name, column in computed.drop(columns="eigenvalue_ratio", errors="ignore").items():
        if not pd.api.types.is_numeric_dtype(column):
            same = list(given[name]) == list(column)
        elif name == "va_deg":  # the angle of a node with next to no voltage means nothing
            turn = np.exp(1j * np.radians(given[name].to_numpy(float) - column.to_numpy(float)))
            same = bool((abs(turn - 1) * computed.vm_pu.to_numpy() <= 10 * _AGREEMENT).all())
        else:
            values = column.to_numpy(float)
            size = abs(values[np.isfinite(values)]).max(initial=1)
            loose = 100 if str(name).startswith("price_") else 1  # derivatives keep fewer digits
            same = np.allclose(
                given[name].to_numpy(float), values, 0, loose * _AGREEMENT * size, equal_nan=True
            )
        if not same:
            return False
    return True
