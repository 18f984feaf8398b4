"""What the grid charges: for energy, for losses and for the peak."""

from collections.abc import Iterator
from dataclasses import dataclass

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.model import Extra, Model
from edsdp.scenario import Scenario, Series

_IMPORT_CEILING = 10
"""The most import that a demand charge allows for, over all that loads and devices can move. Long
before that, losses would exceed the load, which happens only beyond voltage collapse."""


def costs_of(scenario: Scenario) -> Iterator[Extra]:
    """The costs that a scenario sets. They come after all devices, whose power they count."""
    yield EnergyPrice(scenario.prices)
    if scenario.export_prices is not None:
        yield ExportPrice(scenario.export_prices)
    if scenario.loss_price_floor is not None:
        yield LossPriceFloor(scenario.loss_price_floor)
    if scenario.demand_charge_per_kw:
        yield DemandCharge(scenario.demand_charge_per_kw)


def _import_mwh(model: Model) -> Expression:
    """The energy that enters at the substation in each slot, over all phases."""
    return model.substation_power()[0].sum() * model.scenario.slot_hours / 1e3


@dataclass(frozen=True)
class EnergyPrice:
    """Import, summed over the phases, is bought at the price, and export is sold at it."""

    per_mwh: Series

    def add_to(self, model: Model) -> None:
        """The first term of the paper's objective."""
        model.add_cost(_import_mwh(model) * model.scenario.series(self.per_mwh))


@dataclass(frozen=True)
class ExportPrice:
    """Net export earns this lower price instead."""

    per_mwh: Series

    def add_to(self, model: Model) -> None:
        """The price already pays for export, so add the difference wherever there is any."""
        scenario = model.scenario
        spread = scenario.series(scenario.prices) - scenario.series(self.per_mwh)
        most_export_mwh = model.most_supplied_kw() * scenario.slot_hours / 1e3
        export_mwh = -_import_mwh(model)
        model.add_surcharge(export_mwh * spread, most_export_mwh * spread, label="export surcharge")


@dataclass(frozen=True)
class LossPriceFloor:
    """Losses cost ``max(floor - price, 0)`` on top of the price, so that they never earn money."""

    per_mwh: Series

    def add_to(self, model: Model) -> None:
        """The price already covers the losses, so add what is missing to the floor."""
        scenario = model.scenario
        below_floor = scenario.series(self.per_mwh) - scenario.series(scenario.prices)
        model.add_loss_cost(below_floor.clip(min=0))


@dataclass(frozen=True)
class DemandCharge:
    """A cost on the largest import of any slot, if any slot imports."""

    per_kw: float

    def add_to(self, model: Model) -> None:
        """The peak is a variable, so it needs a ceiling, which becomes a condition of the bound."""
        ceiling_kw = _IMPORT_CEILING * model.gross_kw()
        most_kw = float(f"{ceiling_kw:.0e}")  # rounded to one digit
        import_kw = model.substation_power()[0].sum()
        model.add_peak_cost(import_kw * self.per_kw, most_kw * self.per_kw, label="demand charge")
        model.assume(
            f"Import stays below {most_kw:,.10g} kW, far above all that loads and devices can draw."
        )
