"""The commands' arguments and help."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from edsdp.version import __version__


def make_parser() -> ArgumentParser:
    """The parser of every command. Making it loads no numerical library."""
    parser = ArgumentParser(
        prog="edsdp",
        description="Economic dispatch of unbalanced distribution feeders, "
        "with a proof of how far it can be from the cheapest.",
        epilog="Try: edsdp solve ieee13-study. Exit codes: 0 done, 2 bad input, 3 no dispatch, "
        "4 result rejected.",
    )
    parser.add_argument("--version", action="version", version=f"edsdp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add_command(name: str, summary: str) -> ArgumentParser:
        """Add a command. Its summary is a phrase in the list, and a sentence in its own help."""
        sentence = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=sentence)

    solve = add_command("solve", "find the cheapest dispatch")
    _add_scenario(solve)
    _add_output_folder(solve)
    _add_solve_options(solve)
    _add_cuts(solve)

    profile = add_command(
        "voltage-profile", "trade cost against flat voltages, and show where limits would break"
    )
    _add_scenario(profile)
    _add_output_folder(profile)
    _add_solve_options(profile)
    _add_profile_options(profile)

    powerflow = add_command("powerflow", "solve one power flow at nominal load")
    _add_output_folder(powerflow)
    _add_feeder(powerflow)

    report = add_command("report", "write a saved result as one web page, DIR/report.html")
    _add_result_folder(report)

    verify = add_command("verify", "check a saved dispatch and its bound again, with no optimiser")
    _add_result_folder(verify)

    sweep = add_command("sweep", "solve for every combination of some keys' values")
    _add_scenario(sweep)
    _add_sweep_options(sweep)
    _add_solve_options(sweep)
    _add_cuts(sweep)

    example = add_command("example", "copy a bundled example to edit, or list the examples")
    _add_example(example)
    return parser


# Groups of arguments.


def _add_scenario(parser: ArgumentParser) -> None:
    """Add the scenario, and the changes to it."""
    parser.add_argument(
        "scenario", metavar="SCENARIO", help="a scenario file, or a bundled example's name"
    )
    parser.add_argument(
        "--set",
        type=_key_and_value,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the scenario, as in limits.pcc_pf_min=0.75; may be repeated",
    )


def _add_feeder(parser: ArgumentParser) -> None:
    """Add an OpenDSS script, and how to read it."""
    parser.add_argument("feeder", metavar="FEEDER.dss", help="an OpenDSS script")
    parser.add_argument(
        "--encoding", metavar="NAME", help="the code page of the script, such as cp1251"
    )
    parser.add_argument(
        "--frequency",
        type=_positive_number,
        default=60.0,
        metavar="HZ",
        help="if the script states none (default: 60)",
    )


def _add_result_folder(parser: ArgumentParser) -> None:
    """Add the folder of a result to read."""
    parser.add_argument("folder", type=_folder, metavar="DIR", help="a result folder")


def _add_output_folder(parser: ArgumentParser) -> None:
    """Add the folder in which to save a result."""
    parser.add_argument("--out", type=_folder, metavar="DIR", help="save the result in this folder")


def _add_solve_options(parser: ArgumentParser) -> None:
    """Add how to solve, and when to stop."""
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=("auto", "sdp", "dense"),
        default="auto",
        help="auto: a local solve and then a proof (default); "
        "sdp: the relaxation, one block a branch; "
        "dense: the relaxation, one matrix a slot",
    )
    parser.add_argument(
        "--solver", metavar="NAME", help="the conic solver: clarabel (default), scs or mosek"
    )
    parser.add_argument(
        "--gap",
        dest="gap_tolerance",
        type=_nonnegative_number,
        default=1e-6,
        metavar="GAP",
        help="stop tightening the bound at this relative gap (default: 1e-6)",
    )
    parser.add_argument(
        "--time-limit",
        type=_positive_number,
        metavar="SECONDS",
        help="settle for the best found after this long",
    )


def _add_cuts(parser: ArgumentParser) -> None:
    """Add the current cuts. They stand apart because a voltage profile does not take them."""
    parser.add_argument(
        "--cuts", action="store_true", help="tighten the method sdp with the current cuts"
    )


def _add_profile_options(parser: ArgumentParser) -> None:
    """Add the terms of a voltage profile's objective."""
    parser.add_argument(
        "--weight",
        type=_fraction,
        default=0.5,
        metavar="W",
        help="from 0 for voltages alone to 1 for cost alone (default: 0.5)",
    )
    parser.add_argument(
        "--reference",
        type=_positive_number,
        default=1.0,
        metavar="PU",
        help="the voltage to aim for (default: 1)",
    )


def _add_sweep_options(parser: ArgumentParser) -> None:
    """Add what a sweep varies, where it writes, and where it runs."""
    parser.add_argument(
        "--vary",
        type=_key_and_value,
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="values and ranges between commas, as in 1,2,5 or 0..99 or 0.5..1.5:0.25 or "
        "2024-03-01..2024-03-31; may be repeated",
    )
    parser.add_argument(
        "--out",
        type=_folder,
        required=True,
        metavar="DIR",
        help="where runs.csv goes; a sweep resumes from here",
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once (default: one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_example(parser: ArgumentParser) -> None:
    """Add which example to copy, and where to."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="leave it out for the list")
    parser.add_argument(
        "folder", nargs="?", type=_folder, metavar="DIR", help="where to (default: ./NAME)"
    )


# Readers of one argument's text.


def _key_and_value(text: str) -> tuple[str, str]:
    """Split ``KEY=VALUE``."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise ArgumentTypeError(
            f"{text!r} needs a key, = and a value, as in limits.pcc_pf_min=0.75. "
            "Write null for the default"
        )
    return key.strip(), value


def _folder(text: str) -> str:
    """A folder's name. An empty one, as from an unset shell variable, must not come to mean the
    working directory."""
    if not text.strip():
        raise ArgumentTypeError("the folder's name is empty")
    return text


def _positive_number(text: str) -> float:
    """A number above 0."""
    return _number(text, "above 0", lambda value: value > 0)


def _nonnegative_number(text: str) -> float:
    """A number of at least 0."""
    return _number(text, "of at least 0", lambda value: value >= 0)


def _fraction(text: str) -> float:
    """A number from 0 to 1."""
    return _number(text, "from 0 to 1", lambda value: 0 <= value <= 1)


def _number(text: str, requirement: str, is_allowed: Callable[[float], bool]) -> float:
    """A finite number that passes `is_allowed`. `requirement` puts that test into words."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and is_allowed(value)):
        raise ArgumentTypeError(f"{text!r} is not a number {requirement}")
    return value
