"""The commands' arguments and help."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence

from edsdp import __version__


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="edsdp",
        description="Economic dispatch of unbalanced distribution feeders, "
        "with a proof of how far it can be from the cheapest.",
        epilog="Try: edsdp solve ieee13-study. Exit codes: 0 done, 2 bad input, 3 no dispatch, "
        "4 result rejected.",
    )
    parser.add_argument("--version", action="version", version=f"edsdp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, text: str, *groups: Callable[[argparse.ArgumentParser], None]
    ) -> argparse.ArgumentParser:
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
        "--reference", type=_POSITIVE, default=1.0, metavar="PU", help="the voltage to aim for (default: 1)"
    )

    flow = command("powerflow", "solve one power flow at nominal load", _out)
    flow.add_argument("feeder", metavar="FEEDER.dss", help="an OpenDSS script")
    flow.add_argument("--encoding", metavar="NAME", help="the code page of the script, such as cp1251")
    flow.add_argument(
        "--frequency",
        type=_POSITIVE,
        default=60.0,
        metavar="HZ",
        help="if the script states none (default: 60)",
    )

    verify = command("verify", "check a saved dispatch and its bound again, with no optimiser")
    verify.add_argument("folder", type=_folder, metavar="DIR", help="a result folder")

    sweep = command("sweep", "solve for every combination of some keys' values", _scenario, _sweep)
    _method(sweep)
    _cuts(sweep)

    example = command("example", "copy a bundled example to edit, or list the examples")
    example.add_argument("name", nargs="?", metavar="NAME", help="leave it out for the list")
    example.add_argument("folder", nargs="?", type=_folder, metavar="DIR", help="where to (default: ./NAME)")
    return parser


def _scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a scenario file, or a bundled example's name")
    parser.add_argument(
        "--set",
        type=_pair,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the scenario, as in limits.pcc_pf_min=0.75; may be repeated",
    )


def _out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_folder, metavar="DIR", help="save the result in this folder")


def _method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=("auto", "sdp", "dense"),
        default="auto",
        help="auto: a local solve and then a proof (default); sdp: the relaxation, one block a branch; "
        "dense: the relaxation, one matrix a slot",
    )
    parser.add_argument("--solver", metavar="NAME", help="the conic solver: clarabel (default), scs or mosek")
    parser.add_argument(
        "--gap",
        type=_number("of at least 0", lambda value: value >= 0),
        default=1e-6,
        metavar="GAP",
        help="stop tightening the bound at this relative gap (default: 1e-6)",
    )
    parser.add_argument(
        "--time-limit", type=_POSITIVE, metavar="SECONDS", help="settle for the best found after this long"
    )


def _cuts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cuts", action="store_true", help="tighten the method sdp with the current cuts")


def _sweep(parser: argparse.ArgumentParser) -> None:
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
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise argparse.ArgumentTypeError(
            f"{text!r} needs a key, = and a value, as in limits.pcc_pf_min=0.75. Write null for the default"
        )
    return key.strip(), value


def _folder(text: str) -> str:
    # An unset shell variable must not come to mean the working directory.
    if not text.strip():
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return text


def _number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and allowed(value)):
            raise argparse.ArgumentTypeError(f"{text!r} is not a number {wanted}")
        return value

    return read


_POSITIVE = _number("above 0", lambda value: value > 0)
