"""What is kept so that a result can be checked again, and the bound that follows from it.

How it is laid out as plain data is the business of the folder `saved`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ControlState, ProblemBuilder, Profile
from edsdp.engine.proof.case import Case, Dispatch, over_horizon
from edsdp.engine.proof.saved.named import NamedReader
from edsdp.engine.proof.saved.positional import PositionalReader
from edsdp.engine.proof.saved.writer import write
from edsdp.engine.proof.stages import devices_conflict

OPTIMAL_GAP = 1e-5
"""The gap up to which a dispatch is called optimal."""


@dataclass(frozen=True)
class Certificate:
    """The dispatch, and the cases that together bound the objective over every configuration."""

    dispatch: Dispatch | None = None
    cases: Sequence[Case] = ()
    coupling: np.ndarray | None = None
    """If given, the cases are of the problem decoupled at these multipliers, so that each slot may
    take its own best configuration."""
    device_conflict: np.ndarray | None = None
    """Multipliers under which the devices' constraints conflict, whatever the network does."""

    def bound(self, builder: ProblemBuilder) -> float:
        """The least over the configurations of their cases' best bound: by slot, with `coupling`.

        It is infinite if no dispatch exists, and minus infinity if nothing is known.
        """
        if self.device_conflict is not None:
            return np.inf
        if self.coupling is None:
            best = np.full(builder.configuration_count, -np.inf)
            for case in self.cases:
                best[case.configuration] = max(best[case.configuration], case.total)
            return float(best.min())
        by_slot = np.full((builder.configuration_count, builder.scenario.slot_count), -np.inf)
        for case in self.cases:
            by_slot[case.configuration] = np.maximum(by_slot[case.configuration], case.bounds)
        return over_horizon(by_slot.min(axis=0))

    @property
    def assumed(self) -> tuple[float, float]:
        """The range of unconfined voltages within which every case holds."""
        lows, highs = zip(*(case.proof.assumed for case in self.cases), strict=True)
        return max(lows), min(highs)

    def to_json(self, builder: ProblemBuilder) -> dict[str, Any]:
        """As plain data, with what `as_saved` needs to build the same problem again."""
        return write(builder, self.dispatch, self.cases, self.coupling, self.device_conflict)

    @classmethod
    def recomputed(cls, data: Mapping[str, Any], builder: ProblemBuilder) -> Certificate:
        """Read a saved certificate, trusting none of it: each case's bound is computed anew.

        The dispatch comes in the scale of the builder's problem. A case's multipliers keep the
        scale of objective and limits in which they were found.
        """
        all_off = builder.problem()
        reader = _reader_class(builder)(data, builder, all_off)
        coupling = reader.coupling(data["coupling"])
        conflict = reader.device_conflict(data["device_conflict"])
        if conflict is not None and not devices_conflict(all_off, conflict):
            raise ValueError("its multipliers do not show that the devices conflict")
        if builder.switches_by_slot and coupling is None and data["cases"]:
            raise ValueError("it does not cover capacitors that switch from slot to slot")
        cases = [reader.case(entry) for entry in data["cases"]]
        dispatch = reader.dispatch(data["dispatch"]) if data["dispatch"] else None
        return cls(dispatch, cases, coupling, conflict)


def as_saved(builder: ProblemBuilder, data: Mapping[str, Any]) -> ProblemBuilder:
    """The builder of the problem that a saved certificate is about, with the controls as at idle.

    ValueError says that the certificate asks for a problem that would not support its claim.
    """
    reader = _reader_class(builder)
    if data.get(reader.FREES_CONTROLS):
        freed = None if data["dispatch"] else builder.with_controls_freed()
        if freed is None:
            raise ValueError(
                "it frees the script's controls, which only a proof of no dispatch may do"
            )
        builder = freed

    applies = reader.thresholds(data, builder)
    if applies is not None:
        builder = replace(builder, control_state=ControlState(builder.operation.controls, applies))

    sheds = bool(data.get("sheds"))
    if sheds:
        is_partial = any(case[reader.IS_PARTIAL] for case in data["cases"])
        if data["dispatch"] or data["profile"] or is_partial:
            raise ValueError(
                "it sheds load, which only a full proof that there is no dispatch may do"
            )
    profile = Profile(**data["profile"]) if data["profile"] else None
    builder = replace(builder, profile=profile, sheds=sheds, size_factors=None)

    size_factors = reader.size_factors(data, builder)
    if size_factors is None:
        return builder
    if not ((size_factors > 0) & (size_factors <= 1)).all():
        raise ValueError("it enlarges variables, and with them the tolerance on their constraints")
    return replace(builder, size_factors=size_factors)


def _reader_class(builder: ProblemBuilder) -> type[NamedReader | PositionalReader]:
    """The reader for the format of the result that the builder's scenario comes from."""
    return NamedReader if builder.scenario.feeder.rules.names_rows else PositionalReader
