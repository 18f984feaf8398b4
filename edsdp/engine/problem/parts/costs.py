"""What the grid charges: for energy, for losses and for the peak."""

from collections.abc import Iterator
from dataclasses import dataclass

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.model import Extra, Model
from edsdp.scenario import Scenario, Series

_IMPORT_CEILING = 10
"""Over all that loads and devices can move, the most import that a demand charge allows for. Long before
that, losses would exceed the load, which happens only beyond voltage collapse."""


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
        most = model.most_supplied_kw() * scenario.slot_hours / 1e3
        model.add_surcharge(-_import_mwh(model) * spread, most * spread)


@dataclass(frozen=True)
class LossPriceFloor:
    """Losses cost ``max(floor - price, 0)`` on top of the price, so that they never earn money."""

    per_mwh: Series

    def add_to(self, model: Model) -> None:
        """The price already covers the losses, so add what is missing to the floor."""
        series = model.scenario.series
        model.add_loss_cost((series(self.per_mwh) - series(model.scenario.prices)).clip(min=0))


@dataclass(frozen=True)
class DemandCharge:
    """A cost on the largest import of any slot, if any slot imports."""

    per_kw: float

    def add_to(self, model: Model) -> None:
        """The peak is a variable, and so needs a ceiling, which becomes a condition of the bound."""
        most_kw = float(f"{_IMPORT_CEILING * model.gross_kw():.0e}")
        model.add_peak_cost(model.substation_power()[0].sum() * self.per_kw, most_kw * self.per_kw)
        model.assume(
            f"Import stays below {most_kw:,.10g} kW, far above all that loads and devices can draw."
        )
