"""What a bound, or a proof that there is no dispatch, takes as given.

`verify` derives the conditions again and compares them with a saved result's, word for word, since
their texts hold numbers. So a new wording needs a rule in `edsdp.formats`.
"""

from collections.abc import Iterator

import numpy as np

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Certificate
from edsdp.findings import Code, Finding
from edsdp.scenario.devices import held_equipment
from edsdp.wording import name_list


def conditions_of(
    builder: ProblemBuilder, problem: StatedProblem, certificate: Certificate
) -> list[Finding]:
    """The conditions of a certificate. A conflict among the devices alone has none."""
    if certificate.dispatch is None and not certificate.cases:
        return []
    scenario = builder.scenario
    conditions = list(_on_controls(builder))
    if names := held_equipment(scenario.feeder, scenario.fixed_units):
        text = f"These do what they do with the devices idle: {name_list(names)}."
        conditions.append(Code.EQUIPMENT_HELD.says(text))
    if scenario.limits.no_worse and builder.profile is None and builder.no_worse_settings:
        text = (
            "Limits that the feeder breaks with the devices idle are eased to what it reaches then."
        )
        conditions.append(Code.LIMITS_EASED.says(text))
    if certificate.cases and problem.unconfined.any():
        low, high = certificate.assumed
        text = (
            "Each load or device that no voltage limit confines, such as one between two phases, "
            f"sees from {low:g} to {high:g} of its bus's base voltage, line to line where it sits "
            "between phases."
        )
        conditions.append(Code.VOLTAGE_RANGE_ASSUMED.says(text))
    conditions += map(Code.MODEL_ASSUMPTION.says, problem.assumptions)
    if covered := _covered_powers(builder, certificate):
        extents = ", ".join(f"{name} up to {most:,.10g}" for name, most in covered.items())
        text = (
            "Ratings near the short-circuit power of a bus are covered only in part. On each "
            f"phase, in kW or kvar: {extents}."
        )
        conditions.append(Code.RATINGS_COVERED_IN_PART.says(text))
    return conditions


def _on_controls(builder: ProblemBuilder) -> Iterator[Finding]:
    """The condition on taps and capacitors that are not decisions, if there are any."""
    scenario = builder.scenario
    controls = scenario.feeder.controls
    kinds = []
    if {transformer for transformer, _ in controls.taps} - scenario.decided:
        kinds.append("regulator taps")
    if controls.capacitors.keys() - scenario.decided:
        kinds.append("capacitors")
    if not kinds:
        return
    subject = f"The {' and '.join(kinds)}"

    if builder.control_state:
        yield Code.CONTROLS_AT_REST.says(
            f"{subject} stand as in controls.csv, where the feeder's controls rest under this "
            "dispatch. The bound covers the dispatches that leave them at rest there, and no "
            "other of their states."
        )
    elif builder.has_freed_controls or scenario.free_taps:
        yield Code.CONTROLS_FIXED.says(
            f"{subject} that no control moves stay where the script leaves them."
        )
    else:
        if scenario.switched_capacitors:
            subject += ", but for the switched capacitors,"
        yield Code.CONTROLS_FIXED.says(
            f"{subject} stay where `controls: {scenario.controls}` puts them before dispatch."
        )


def _covered_powers(builder: ProblemBuilder, certificate: Certificate) -> dict[str, float]:
    """For each device whose range a partial case draws in, the power that every case still covers.

    It is in kW or kvar on one phase, and is cut down to two digits.
    """
    covered: dict[str, float] = {}
    for case in certificate.cases:
        if not case.is_partial:
            continue
        problem = builder.problem(case.configuration)
        part = case.covered(problem)
        ends = np.stack([part.low, part.high])
        is_drawn_in = ends != np.stack([problem.low, problem.high])
        reach = np.where(is_drawn_in, abs(ends), np.inf).min(axis=0)  # of each variable
        for device in problem.injections:
            terms = np.append(device.p_kw.linear, device.q_kvar.linear)
            terms = terms[terms["weight"] != 0]
            power = (abs(terms["weight"]) * reach[terms["variable"]]).min(initial=np.inf)
            covered[device.name] = min(power, covered.get(device.name, np.inf))
    return {name: _two_digits(power) for name, power in covered.items() if power < np.inf}


def _two_digits(value: float) -> float:
    """A positive value, rounded down to two significant digits."""
    last_digit = 10 ** (np.floor(np.log10(value)) - 1)
    return value // last_digit * last_digit
