"""What each command does and prints.

A command takes the parsed arguments and returns its exit code. It leaves errors to `entry`. Modules
that load a numerical library are imported inside the command that needs them.
"""

from __future__ import annotations

import os
import shlex
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import edsdp
from edsdp.cli.exit_codes import Exit
from edsdp.cli.terminal import Progress, progress_line, show, stop_promptly
from edsdp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_Input = TypeVar("_Input")
"""What a command solves: a scenario or a feeder."""


def solve(arguments: Namespace) -> Exit:
    """Find the cheapest dispatch."""

    def compute(scenario: edsdp.Scenario, progress: Progress) -> edsdp.Result:
        options = _solve_options(arguments)
        return edsdp.solve(scenario, cuts=arguments.cuts, progress=progress, **options)

    return _solve_and_save(arguments, _read_scenario, compute)


def voltage_profile(arguments: Namespace) -> Exit:
    """Trade cost against flat voltages."""

    def compute(scenario: edsdp.Scenario, progress: Progress) -> edsdp.Result:
        return edsdp.voltage_profile(
            scenario,
            weight=arguments.weight,
            reference_pu=arguments.reference,
            progress=progress,
            **_solve_options(arguments),
        )

    return _solve_and_save(arguments, _read_scenario, compute)


def powerflow(arguments: Namespace) -> Exit:
    """Solve one power flow of a script."""

    def compute(feeder: edsdp.Feeder, progress: Progress) -> edsdp.Result:
        return edsdp.power_flow(feeder)

    return _solve_and_save(arguments, _read_feeder, compute)


def report(arguments: Namespace) -> Exit:
    """Write the web page of a saved result into its folder, whatever its status."""
    with progress_line("Drawing the report"):
        result = edsdp.load_result(arguments.folder)
        page = result.report(arguments.folder)
    show(f"Wrote {page}")
    return Exit.DONE


def verify(arguments: Namespace) -> Exit:
    """Check a saved result again, and print a line for each check. A damaged folder is rejected."""
    from edsdp.results.folder import DamagedResultError
    from edsdp.run.verify import Verdict

    try:
        with progress_line("Checking"), stop_promptly(Exit.STOPPED):
            verdict = edsdp.verify(arguments.folder)
    except DamagedResultError as error:
        verdict = Verdict((), tuple(error.problems))

    outcome = "confirmed" if verdict.ok else "rejected"
    lines = [f"{arguments.folder}: {outcome}"]
    texts_by_label = {
        "passed": verdict.checks,
        "FAILED": verdict.failures,
        "not checked": verdict.unchecked,
    }
    for label, texts in texts_by_label.items():
        lines += [f"  {label:11}  {text}" for text in texts]
    show("\n".join(lines))
    return Exit.DONE if verdict.ok else Exit.REJECTED


def sweep(arguments: Namespace) -> Exit:
    """Solve every combination, and print how many runs ended in each status."""
    from edsdp.sweeps.record import TABLE_FILE

    keys = [key for key, _ in arguments.vary]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(
                f"--vary names {key} twice. Give all its values at once, between commas."
            )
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

    noun = "runs" if len(table) > 1 else "run"
    lines = [f"{len(table):,} {noun}"]
    for status, runs in table.groupby("status"):
        lines.append(f"  {len(runs):>6,} {status:<10}  {_describe_runs(runs)}")
    lines.append(f"Saved in {Path(arguments.out) / TABLE_FILE}")
    show("\n".join(lines))
    return Exit.DONE


def example(arguments: Namespace) -> Exit:
    """List the bundled examples, or copy one."""
    if arguments.name is None:
        _list_examples()
    else:
        _copy_example(arguments.name, arguments.folder)
    return Exit.DONE


COMMANDS: dict[str, Callable[[Namespace], Exit]] = {
    "solve": solve,
    "voltage-profile": voltage_profile,
    "powerflow": powerflow,
    "report": report,
    "verify": verify,
    "sweep": sweep,
    "example": example,
}


def _solve_and_save(
    arguments: Namespace,
    read: Callable[[Namespace], _Input],
    compute: Callable[[_Input, Progress], edsdp.Result],
) -> Exit:
    """Read the input, compute a result, print it, and save it if ``--out`` is given.

    The output folder is checked before the solve, so that no long solve is lost for want of it.
    """
    with progress_line("Reading the inputs") as progress, stop_promptly(Exit.STOPPED):
        # Reading comes before the import, so that OpenDSS works while the heavy libraries load.
        subject = read(arguments)
        from edsdp.results.folder import check_result_folder

        if arguments.out is not None:
            check_result_folder(arguments.out)
        progress("Solving")
        result = compute(subject, progress)
    show(repr(result))
    if arguments.out is not None:
        result.save(arguments.out)
        show(f"\nSaved in {arguments.out}")
    return Exit.DONE if result.status in ("optimal", "feasible") else Exit.NO_DISPATCH


def _read_scenario(arguments: Namespace) -> edsdp.Scenario:
    """The scenario that a command names, with the changes of ``--set``."""
    return edsdp.load_scenario(arguments.scenario, _overrides(arguments))


def _read_feeder(arguments: Namespace) -> edsdp.Feeder:
    """The feeder that a command names."""
    return edsdp.read_feeder(arguments.feeder, arguments.frequency, arguments.encoding)


def _overrides(arguments: Namespace) -> dict[str, Any]:
    """The values of ``--set``, read as YAML."""
    from edsdp.readers.yaml_document import parse_value

    overrides: dict[str, Any] = {}
    for key, text in arguments.set:
        # Overrides apply in order, so a repeated key moves to where it was last given.
        overrides.pop(key, None)
        try:
            overrides[key] = parse_value(text)
        except InputError as error:
            problems = [f"--set {key}: {problem}" for problem in error.problems]
            raise InputError(*problems) from None
    return overrides


def _solve_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that every kind of solve takes."""
    return {
        "method": arguments.method,
        "solver": arguments.solver,
        "gap_tolerance": arguments.gap_tolerance,
        "time_limit": arguments.time_limit,
    }


def _describe_runs(runs: pd.DataFrame) -> str:
    """The range of the runs' costs and their largest gap, or why the first has no dispatch."""
    if runs.cost.isna().all():
        return f"the first: {runs.cause.iloc[0]}"
    text = f"cost {runs.cost.min():,.4f} to {runs.cost.max():,.4f}"
    if runs.gap.notna().all():
        text += f", gap at most {runs.gap.max():.1e}"
    return text


def _list_examples() -> None:
    """Print each example's name, and the comment with which its scenario file begins."""
    from edsdp.readers.examples import SCENARIO_FILE, example_folder, example_names

    names = example_names()
    width = max(map(len, names), default=0)
    for name in names:
        text = (example_folder(name) / SCENARIO_FILE).read_text("utf-8")
        first_line = text.partition("\n")[0]
        description = first_line.lstrip("# ") if first_line.startswith("#") else ""
        show(f"{name:<{width}}  {description}".rstrip())


def _copy_example(name: str, folder: str | None) -> None:
    """Copy an example's files to `folder`, or else to a folder of the example's name."""
    from edsdp.readers.examples import SCENARIO_FILE, example_folder
    from edsdp.results.files import write_files

    source = example_folder(name)
    target = Path(folder or source.name).expanduser()
    paths = sorted(path for path in source.rglob("*") if path.is_file())
    contents = {path.relative_to(source).as_posix(): path.read_bytes() for path in paths}
    write_files(target, contents)
    show(f"Copied {source.name} to {target}. Edit it, then run:")
    show(f"  edsdp solve {shlex.quote(os.fspath(target / SCENARIO_FILE))}")
