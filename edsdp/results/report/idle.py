"""The feeder with nothing dispatched, against which the report measures a dispatch."""

from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.problem.model import Model
from edsdp.engine.problem.parts.costs import costs_of
from edsdp.engine.problem.parts.limits import limits_of
from edsdp.errors import PowerFlowError
from edsdp.results.data import ResultData
from edsdp.results.replay import operation_of
from edsdp.results.tables import broken_table, point_tables
from edsdp.scenario import ElasticLoad, Scenario


def idle_run(result: ResultData) -> ResultData | None:
    """The same horizon with nothing dispatched: its cost, its tables and the limits that it breaks.

    Taps and capacitors stand where the script puts them. Beside a dispatch, each elastic load still
    takes its energy, so that both costs buy the same. None if there is no power flow.
    """
    scenario = result.scenario
    model = Model(scenario, operation_of(result))
    if len(result.dispatch):
        for load in scenario.elastic_loads:
            p_kw = -_drawn_evenly_kw(scenario, load)
            model.inject(load.name, load.bus, load.phase, p_kw, kind=load.kind)
    for part in (*costs_of(scenario), *limits_of(scenario.limits)):
        part.add_to(model)
    problem = model.finish()
    try:
        point = problem.at(np.zeros(len(problem.low)))
    except PowerFlowError:
        return None
    tables: dict[str, Any] = point_tables(scenario, problem, point)
    tables["violations"] = broken_table(problem, point)
    return replace(result, cost=float(tables["slots"].cost.sum()), **tables)


def _drawn_evenly_kw(scenario: Scenario, load: ElasticLoad) -> np.ndarray:
    """The load's power in each slot, if it spreads its energy evenly over each day's window."""
    shares = scenario.series(0)
    for window in scenario.windows(load.start, load.end):
        if window.any():
            shares = shares + window / window.sum()
    return load.energy_kwh / scenario.slot_hours * shares
