"""The scenario's section ``source``."""

from __future__ import annotations

from typing import Literal

from edsdp.scenario.part import Part, optional
from edsdp.scenario.values import AnyCase, VoltageSeries


class SourceSettings(Part):
    """Changes to the script's source."""

    voltage_pu: VoltageSeries | None = optional(
        "pu", "The source voltage, in place of the script's."
    )
    sequence: AnyCase[Literal["abc", "acb"]] | None = optional(
        "", "The phase sequence, abc or acb, in place of the script's."
    )
