"""The commands' arguments and help."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence

from edsdp.version import __version__


def make_parser() -> ArgumentParser:
    """The parser of every command, which needs no heavy library."""
    parser = ArgumentParser(
        prog="edsdp",
        description="Economic dispatch of unbalanced distribution feeders, "
        "with a proof of how far it can be from the cheapest.",
        epilog="Try: edsdp solve ieee13-study. Exit codes: 0 done, 2 bad input, 3 no dispatch, "
        "4 result rejected.",
    )
    parser.add_argument("--version", action="version", version=f"edsdp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, *groups: Callable[[ArgumentParser], None]) -> ArgumentParser:
        """Add a command with its help, and each of these groups of arguments."""
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for add in groups:
            add(added)
        return added

    command("solve", "find the cheapest dispatch", _scenario, _out, _method, _cuts)

    profile = command(
        "voltage-profile",
        "trade cost against flat voltages, and show where limits would break",
        *(_scenario, _out, _method),
    )
    profile.add_argument(
        "--weight",
        type=_number("from 0 to 1", lambda value: 0 <= value <= 1),
        default=0.5,
        metavar="W",
        help="from 0 for voltages alone to 1 for cost alone (default: 0.5)",
    )
    profile.add_argument(
        "--reference",
        type=_POSITIVE,
        default=1.0,
        metavar="PU",
        help="the voltage to aim for (default: 1)",
    )

    flow = command("powerflow", "solve one power flow at nominal load", _out)
    flow.add_argument("feeder", metavar="FEEDER.dss", help="an OpenDSS script")
    flow.add_argument(
        "--encoding", metavar="NAME", help="the code page of the script, such as cp1251"
    )
    flow.add_argument(
        "--frequency",
        type=_POSITIVE,
        default=60.0,
        metavar="HZ",
        help="if the script states none (default: 60)",
    )

    command("report", "write a saved result as one web page, DIR/report.html", _saved)
    command("verify", "check a saved dispatch and its bound again, with no optimiser", _saved)
    command(
        "sweep",
        "solve for every combination of some keys' values",
        _scenario,
        _sweep,
        _method,
        _cuts,
    )

    example = command("example", "copy a bundled example to edit, or list the examples")
    example.add_argument("name", nargs="?", metavar="NAME", help="leave it out for the list")
    example.add_argument(
        "folder", nargs="?", type=_folder, metavar="DIR", help="where to (default: ./NAME)"
    )
    return parser


def _scenario(parser: ArgumentParser) -> None:
    """Add the scenario, and the changes to it."""
    parser.add_argument(
        "scenario", metavar="SCENARIO", help="a scenario file, or a bundled example's name"
    )
    parser.add_argument(
        "--set",
        type=_pair,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the scenario, as in limits.pcc_pf_min=0.75; may be repeated",
    )


def _saved(parser: ArgumentParser) -> None:
    """Add the folder of a result to read."""
    parser.add_argument("folder", type=_folder, metavar="DIR", help="a result folder")


def _out(parser: ArgumentParser) -> None:
    """Add the folder in which to save a result."""
    parser.add_argument("--out", type=_folder, metavar="DIR", help="save the result in this folder")


def _method(parser: ArgumentParser) -> None:
    """Add how to solve, and when to stop."""
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=("auto", "sdp", "dense"),
        default="auto",
        help="auto: a local solve and then a proof (default); sdp: the relaxation, one block a branch; "
        "dense: the relaxation, one matrix a slot",
    )
    parser.add_argument(
        "--solver", metavar="NAME", help="the conic solver: clarabel (default), scs or mosek"
    )
    parser.add_argument(
        "--gap",
        dest="gap_tolerance",
        type=_number("of at least 0", lambda value: value >= 0),
        default=1e-6,
        metavar="GAP",
        help="stop tightening the bound at this relative gap (default: 1e-6)",
    )
    parser.add_argument(
        "--time-limit",
        type=_POSITIVE,
        metavar="SECONDS",
        help="settle for the best found after this long",
    )


def _cuts(parser: ArgumentParser) -> None:
    """Add the current cuts, which a voltage profile does not take."""
    parser.add_argument(
        "--cuts", action="store_true", help="tighten the method sdp with the current cuts"
    )


def _sweep(parser: ArgumentParser) -> None:
    """Add what a sweep varies, where it writes, and where it runs."""
    parser.add_argument(
        "--vary",
        type=_pair,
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


def _pair(text: str) -> Sequence[str]:
    """Split ``KEY=VALUE``."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise ArgumentTypeError(
            f"{text!r} needs a key, = and a value, as in limits.pcc_pf_min=0.75. Write null for the default"
        )
    return key.strip(), value


def _folder(text: str) -> str:
    """Refuse an empty name: an unset shell variable must not come to mean the working directory."""
    if not text.strip():
        raise ArgumentTypeError("the folder's name is empty")
    return text


def _number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    """A reader of finite numbers that are `allowed`. `wanted` says which those are."""

    def read(text: str) -> float:
        """The number, or an error that says what is wanted."""
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and allowed(value)):
            raise ArgumentTypeError(f"{text!r} is not a number {wanted}")
        return value

    return read


_POSITIVE = _number("above 0", lambda value: value > 0)
