"""What each command does, by way of the public API."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import edsdp
from edsdp.cli.terminal import progress_line, show, stop_promptly
from edsdp.errors import InputError

if TYPE_CHECKING:
    from edsdp.results.result import Result

Progress = Callable[[str], None]
Input = TypeVar("Input")


class Exit(IntEnum):
    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    NO_DISPATCH = 3
    REJECTED = 4
    STOPPED = 130


def solve(arguments: Namespace) -> Exit:
    def run(scenario: edsdp.Scenario, progress: Progress) -> Result:
        return edsdp.solve(scenario, cuts=arguments.cuts, progress=progress, **_solve_options(arguments))

    return _report(lambda: edsdp.load_scenario(arguments.scenario, _overrides(arguments)), run, arguments.out)


def voltage_profile(arguments: Namespace) -> Exit:
    def run(scenario: edsdp.Scenario, progress: Progress) -> Result:
        return edsdp.voltage_profile(
            scenario,
            weight=arguments.weight,
            reference_pu=arguments.reference,
            progress=progress,
            **_solve_options(arguments),
        )

    return _report(lambda: edsdp.load_scenario(arguments.scenario, _overrides(arguments)), run, arguments.out)


def powerflow(arguments: Namespace) -> Exit:
    def read() -> edsdp.Feeder:
        return edsdp.read_feeder(arguments.feeder, arguments.frequency, arguments.encoding)

    return _report(read, lambda feeder, _: edsdp.power_flow(feeder), arguments.out)


def verify(arguments: Namespace) -> Exit:
    from edsdp.results.folder import DamagedResultError
    from edsdp.run.verify import Verdict

    try:
        with progress_line("Checking"), stop_promptly(Exit.STOPPED):
            verdict = edsdp.verify(arguments.folder)
    except DamagedResultError as error:
        verdict = Verdict((), tuple(error.problems))
    lines = [f"{arguments.folder}: {'confirmed' if verdict.ok else 'rejected'}"]
    groups = {"passed": verdict.checks, "FAILED": verdict.failures, "not checked": verdict.unchecked}
    lines += [f"  {label:11}  {text}" for label, texts in groups.items() for text in texts]
    show("\n".join(lines))
    return Exit.DONE if verdict.ok else Exit.REJECTED


def sweep(arguments: Namespace) -> Exit:
    from edsdp.sweeps.journal import TABLE

    keys = [key for key, _ in arguments.vary]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"--vary names {twice[0]} twice. Give all its values at once, between commas.")
    with progress_line("Reading the inputs") as progress:
        table = edsdp.sweep(
            arguments.scenario,
            dict(arguments.vary),
            overrides=_overrides(arguments),
            out=arguments.out,
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            cuts=arguments.cuts,
            progress=progress,
            **_solve_options(arguments),
        )
    lines = [f"{len(table):,} run{'s' if len(table) > 1 else ''}"]
    for status, rows in table.groupby("status"):
        if rows.cost.notna().any():
            remark = f"cost {rows.cost.min():,.4f} to {rows.cost.max():,.4f}"
            remark += f", gap at most {rows.gap.max():.1e}" if rows.gap.notna().all() else ""
        else:
            remark = f"the first: {rows.cause.iloc[0]}"
        lines.append(f"  {len(rows):>6,} {status:<10}  {remark}")
    show("\n".join([*lines, f"Saved in {Path(arguments.out) / TABLE}"]))
    return Exit.DONE


def example(arguments: Namespace) -> Exit:
    from edsdp.readers.examples import SCENARIO_FILE, example_folder, example_names
    from edsdp.results.writing import write_files

    if arguments.name is None:
        width = max(map(len, example_names()), default=0)
        for name in example_names():
            first = (example_folder(name) / SCENARIO_FILE).read_text("utf-8").partition("\n")[0]
            show(f"{name:<{width}}  {first.lstrip('# ') if first.startswith('#') else ''}".rstrip())
        return Exit.DONE
    source = example_folder(arguments.name)
    target = Path(arguments.folder or source.name).expanduser()
    paths = sorted(path for path in source.rglob("*") if path.is_file())
    write_files(target, {path.relative_to(source).as_posix(): path.read_bytes() for path in paths})
    show(f"Copied {source.name} to {target}. Edit it, then run:")
    show(f"  edsdp solve {shlex.quote(os.fspath(target / SCENARIO_FILE))}")
    return Exit.DONE


COMMANDS: dict[str, Callable[[Namespace], Exit]] = {
    "solve": solve,
    "voltage-profile": voltage_profile,
    "powerflow": powerflow,
    "verify": verify,
    "sweep": sweep,
    "example": example,
}


def _report(read: Callable[[], Input], run: Callable[[Input, Progress], Result], out: str | None) -> Exit:
    """Read the input, make a result, show it and save it. A folder that cannot take it stops the solve."""
    with progress_line("Reading the inputs") as progress, stop_promptly(Exit.STOPPED):
        given = read()  # First, so that the engine works while the heavy libraries load.
        from edsdp.results.display import summary_text
        from edsdp.results.folder import check_result_folder

        if out is not None:
            check_result_folder(out)
        progress("Solving")
        result = run(given, progress)
    show(summary_text(result))
    if out is not None:
        result.save(out)
        show(f"\nSaved in {out}")
    return Exit.DONE if result.status in ("optimal", "feasible") else Exit.NO_DISPATCH


def _overrides(arguments: Namespace) -> dict[str, Any]:
    from edsdp.readers.scenario_file import parse_value

    overrides: dict[str, Any] = {}
    for key, text in arguments.set:
        overrides.pop(key, None)  # They apply in order, so a repeated key takes its last place.
        try:
            overrides[key] = parse_value(text)
        except InputError as error:
            raise InputError(*(f"--set {key}: {problem}" for problem in error.problems)) from None
    return overrides


def _solve_options(arguments: Namespace) -> dict[str, Any]:
    return {
        "method": arguments.method,
        "solver": arguments.solver,
        "gap_tolerance": arguments.gap,
        "time_limit": arguments.time_limit,
    }
