"""What a run found, in users' units: the data from which summaries, files and figures are made.

:class:`edsdp.Result` adds the methods that make them, and so comes after all of those.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import pandas as pd

from edsdp.findings import Code, Easing, Finding, distinct, texts
from edsdp.scenario import Scenario

Status = Literal["optimal", "feasible", "infeasible", "unknown"]

PRICE_PARTS = ("energy_per_mwh", "loss_per_mwh", "congestion_per_mwh")
"""The columns that sum to a nodal price. A result of format 1 has none of them."""

COLUMNS: dict[str, tuple[str, ...]] = {
    "slots": ("slot", "start", "price", "cost", "load_kw", "loss_kw", "eigenvalue_ratio"),
    "dispatch": ("slot", "device", "bus", "phase", "p_kw", "q_kvar", "kind"),
    "voltages": ("slot", "bus", "phase", "vm_pu", "vm_volts", "va_deg"),
    "lines": ("slot", "line", "phase", "current_a", "loss_kw"),
    "loads": ("slot", "phase", "p_kw", "q_kvar"),
    "nodal_prices": ("slot", "bus", "phase", "price_per_mwh", "price_per_mvarh", *PRICE_PARTS),
    "shadow_prices": ("slot", "limit", "element", "phase", "setting", "unit", "price_per_unit"),
    "controls": ("slot", "element", "index", "value"),
    "storage": ("slot", "device", "energy_kwh"),
    "violations": ("slot", "limit", "element", "phase", "setting", "value", "unit"),
    "overloads": ("slot", "element", "value", "rating", "unit"),
}
"""The columns of each table. A table is saved as ``<name>.csv``."""
TEXT_COLUMNS = {"start", "device", "bus", "phase", "kind", "line", "limit", "element", "unit"}
"""The columns that are read back as text. All others must hold numbers."""


def _empty(name: str) -> Callable[[], pd.DataFrame]:
    """What makes the table of this name with its columns and no rows."""
    return lambda: pd.DataFrame(columns=list(COLUMNS[name]))


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The fields of a result. Slots count from 1, and power is positive into the feeder."""

    scenario: Scenario
    """What was solved, with any overrides applied."""
    status: Status
    """``optimal``, ``feasible``, ``infeasible`` or ``unknown``."""
    method: str
    """``auto``, ``sdp``, ``dense`` or ``powerflow``."""
    solver: str
    """What found the result: the conic solver, or the package's own."""
    cost: float | None = None
    """The cost of the confirmed dispatch, never the relaxation's value."""
    lower_bound: float | None = None
    """No dispatch that meets the `conditions` costs less."""
    gap: float | None = None
    """`cost` less `lower_bound`, over the sum of the slots' absolute costs."""
    conditions: tuple[str, ...] = ()
    """What the bound, or the proof that there is no dispatch, takes as given."""
    notes: tuple[str, ...] = ()
    """Warnings, solver failures and fallbacks, and the cause when there is no dispatch."""
    easings: tuple[Easing, ...] = ()
    """Where there is no dispatch, any one of these restores it."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further figures of the run, such as ``relaxation_value`` or a power flow's ``loss_kw``."""
    times: Mapping[str, float] = field(default_factory=dict)
    """Seconds spent in each stage."""
    certificate: Mapping[str, Any] | None = None
    """The multipliers from which :func:`edsdp.verify` computes the bound again."""

    slots: pd.DataFrame = field(default_factory=_empty("slots"))
    """Price, cost, load and losses of each slot, and the eigenvalue ratio of any relaxation."""
    dispatch: pd.DataFrame = field(default_factory=_empty("dispatch"))
    """Power of each device on each phase. The substation is the device ``pcc``."""
    voltages: pd.DataFrame = field(default_factory=_empty("voltages"))
    """Voltage of each node to ground."""
    lines: pd.DataFrame = field(default_factory=_empty("lines"))
    """Series current of each conductor, and the power that it dissipates, with known neutrals."""
    loads: pd.DataFrame = field(default_factory=_empty("loads"))
    """Power that the feeder's own loads draw from each phase, counted positive."""
    nodal_prices: pd.DataFrame = field(default_factory=_empty("nodal_prices"))
    """What one more MWh or MVArh drawn at each node would cost, and the parts of the first."""
    shadow_prices: pd.DataFrame = field(default_factory=_empty("shadow_prices"))
    """What easing each binding limit by one of its units would save."""
    controls: pd.DataFrame = field(default_factory=_empty("controls"))
    """The per-unit tap of each regulated winding, and the state (0 or 1) of each capacitor step."""
    storage: pd.DataFrame = field(default_factory=_empty("storage"))
    """Energy in each storage unit at the end of each slot."""
    violations: pd.DataFrame = field(default_factory=_empty("violations"))
    """Limits that conflict, that a voltage profile breaks, or that `no_worse` has eased."""
    overloads: pd.DataFrame = field(default_factory=_empty("overloads"))
    """Lines and transformers that are above their normal rating."""

    findings: tuple[Finding, ...] = ()
    """The `notes` and then the `conditions`, each with its ``code``, ``level`` and ``text``."""

    def __post_init__(self) -> None:
        """Keep the findings in step with the texts. A text that comes with no code gets one."""
        notes = {each.text: each for each in self.findings if each.level != "condition"}
        conditions = {each.text: each for each in self.findings if each.level == "condition"}
        findings = [notes.get(text, Code.OTHER_NOTE.says(text)) for text in self.notes]
        for text in self.conditions:
            findings.append(conditions.get(text, Code.OTHER_CONDITION.says(text)))
        object.__setattr__(self, "findings", tuple(findings))

    def with_findings(self, *findings: Finding) -> Self:
        """A copy whose notes and conditions are these. A note that is repeated stands once.

        :meta private:
        """
        notes = distinct(each for each in findings if each.level != "condition")
        conditions = [each for each in findings if each.level == "condition"]
        return replace(self, notes=texts(notes), conditions=texts(conditions), findings=findings)
