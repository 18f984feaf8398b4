"""Warnings of values that are allowed, but look like a slip of units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from edsdp.scenario.problems import Problem

if TYPE_CHECKING:
    from edsdp.scenario.model import Scenario


def slips(scenario: Scenario) -> Iterator[Problem]:
    yield from ()
