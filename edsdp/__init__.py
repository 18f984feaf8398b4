"""Economic dispatch of unbalanced distribution feeders, with a proved bound on the cost.

`paper` is the paper's method as printed, and `study` its study. `engine` solves any feeder, by way
of the verbs in `run`. The manual's page on the architecture says how the folders fit together.

The names in `__all__` are the public interface. Each is imported on first use, so that importing
the package, and ``edsdp --help``, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edsdp.version import __version__ as __version__

if TYPE_CHECKING:
    from edsdp import plot
    from edsdp.engine.problem.model import Model
    from edsdp.errors import InputError
    from edsdp.readers.opendss import build_feeder, read_feeder
    from edsdp.readers.scenario_file import load_scenario
    from edsdp.readers.series.reader import read_prices
    from edsdp.results.result import Result, load_result
    from edsdp.run.solve import power_flow, solve, voltage_profile
    from edsdp.run.verify import verify
    from edsdp.scenario import ElasticLoad, Feeder, Generator, Limits, Scenario, Solar, Storage
    from edsdp.sweeps.runner import sweep

__all__ = [
    "ElasticLoad",
    "Feeder",
    "Generator",
    "InputError",
    "Limits",
    "Model",
    "Result",
    "Scenario",
    "Solar",
    "Storage",
    "build_feeder",
    "load_result",
    "load_scenario",
    "plot",
    "power_flow",
    "read_feeder",
    "read_prices",
    "solve",
    "sweep",
    "verify",
    "voltage_profile",
]

_HOMES = {
    "errors": ["InputError"],
    "scenario": ["ElasticLoad", "Feeder", "Generator", "Limits", "Scenario", "Solar", "Storage"],
    "readers.opendss": ["build_feeder", "read_feeder"],
    "readers.scenario_file": ["load_scenario"],
    "readers.series.reader": ["read_prices"],
    "engine.problem.model": ["Model"],
    "results.result": ["Result", "load_result"],
    "run.solve": ["power_flow", "solve", "voltage_profile"],
    "run.verify": ["verify"],
    "sweeps.runner": ["sweep"],
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module when it is first used."""
    if name == "plot":
        return import_module("edsdp.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"edsdp.{home}"), name)
    raise AttributeError(f"module 'edsdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    """The public names, whether imported yet or not."""
    return list(__all__)
