"""The command line: what each command does and shows, and how it ends. Heavy imports wait until one runs."""

from __future__ import annotations

import atexit
import gc
import io
import os
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import edsdp
from edsdp.cli.arguments import make_parser
from edsdp.cli.terminal import progress_line, show, stop_on_terminate, stop_promptly
from edsdp.errors import InputError, PowerFlowError
from edsdp.readers import child

_NO_MEMORY = re.compile(
    "malloc|bad_alloc|failed to map segment|Cannot allocate memory|can't start new thread", re.I
)
"""How SuperLU, C++, the loader of libraries, the system and Python's threads say so."""


class Exit(IntEnum):
    """The exit codes."""

    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    NO_DISPATCH = 3
    REJECTED = 4
    STOPPED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A feeder is many small objects that all stay in use, so searching them for garbage is time lost.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A solve gives BLAS one thread. The idle ones would each reserve memory, which `ulimit -v` counts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    if arguments.command != "example":
        child.start()  # It loads OpenDSS while this process does its own imports.
    try:
        with stop_on_terminate():
            return int(COMMANDS[arguments.command](arguments))
    except InputError as error:
        return _fail(Exit.BAD_INPUT, *error.problems)
    except PowerFlowError as error:
        return _fail(Exit.NO_DISPATCH, str(error))
    except KeyboardInterrupt:
        resume = (
            " The same command goes on from the finished runs."
            if arguments.command == "sweep"
            else ""
        )
        return _fail(Exit.STOPPED, f"stopped.{resume}")
    except Exception as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            return _fail(Exit.FAULT, _out_of_memory(getattr(arguments, "method", "auto")))
        if os.environ.get("EDSDP_DEBUG"):
            raise
        return _fail(
            Exit.FAULT,
            f"internal error ({type(error).__name__}: {error}). Set EDSDP_DEBUG=1 for a traceback to report.",
        )


def solve(arguments: Namespace) -> Exit:
    """Find the cheapest dispatch."""
    options = _solve_options(arguments) | {"cuts": arguments.cuts}
    return _run(
        arguments, _scenario, lambda given, say: edsdp.solve(given, progress=say, **options)
    )


def voltage_profile(arguments: Namespace) -> Exit:
    """Trade cost against flat voltages."""
    options = _solve_options(arguments) | {
        "weight": arguments.weight,
        "reference_pu": arguments.reference,
    }
    return _run(
        arguments,
        _scenario,
        lambda given, say: edsdp.voltage_profile(given, progress=say, **options),
    )


def powerflow(arguments: Namespace) -> Exit:
    """Solve one power flow of a script."""
    return _run(arguments, _feeder, lambda feeder, _: edsdp.power_flow(feeder))


def report(arguments: Namespace) -> Exit:
    """Write the page of a saved result into its folder, whatever its status."""
    with progress_line("Drawing the report"):
        file = edsdp.load_result(arguments.folder).report(arguments.folder)
    show(f"Wrote {file}")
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
    lines = [f"{arguments.folder}: {'confirmed' if verdict.ok else 'rejected'}"]
    groups = {
        "passed": verdict.checks,
        "FAILED": verdict.failures,
        "not checked": verdict.unchecked,
    }
    lines += [f"  {label:11}  {text}" for label, texts in groups.items() for text in texts]
    show("\n".join(lines))
    return Exit.DONE if verdict.ok else Exit.REJECTED


def sweep(arguments: Namespace) -> Exit:
    """Solve every combination, and print how many runs ended in each status."""
    from edsdp.sweeps.runner import TABLE

    keys = [key for key, _ in arguments.vary]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(
            f"--vary names {twice[0]} twice. Give all its values at once, between commas."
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
    """List the bundled examples, or copy one."""
    from edsdp.readers.examples import SCENARIO_FILE, example_folder, example_names
    from edsdp.results.files import write_files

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
    "report": report,
    "verify": verify,
    "sweep": sweep,
    "example": example,
}


def _run(
    arguments: Namespace, read: Callable[[Namespace], Any], compute: Callable[..., edsdp.Result]
) -> Exit:
    """Read the input, make a result, show it and save it. A folder that cannot take it stops the solve."""
    with progress_line("Reading the inputs") as progress, stop_promptly(Exit.STOPPED):
        given = read(arguments)  # First, so that the engine works while the heavy libraries load.
        from edsdp.results.folder import check_result_folder

        if arguments.out is not None:
            check_result_folder(arguments.out)
        progress("Solving")
        result = compute(given, progress)
    show(repr(result))
    if arguments.out is not None:
        result.save(arguments.out)
        show(f"\nSaved in {arguments.out}")
    return Exit.DONE if result.status in ("optimal", "feasible") else Exit.NO_DISPATCH


def _scenario(arguments: Namespace) -> edsdp.Scenario:
    """The scenario that a command names, with its changes."""
    return edsdp.load_scenario(arguments.scenario, _overrides(arguments))


def _feeder(arguments: Namespace) -> edsdp.Feeder:
    """The feeder that a command names."""
    return edsdp.read_feeder(arguments.feeder, arguments.frequency, arguments.encoding)


def _overrides(arguments: Namespace) -> dict[str, Any]:
    """The values of ``--set``, read as YAML."""
    from edsdp.readers.yaml_document import parse_value

    overrides: dict[str, Any] = {}
    for key, text in arguments.set:
        overrides.pop(key, None)  # They apply in order, so a repeated key takes its last place.
        try:
            overrides[key] = parse_value(text)
        except InputError as error:
            raise InputError(*(f"--set {key}: {problem}" for problem in error.problems)) from None
    return overrides


def _solve_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that every kind of solve takes."""
    return {
        name: getattr(arguments, name)
        for name in ("method", "solver", "gap_tolerance", "time_limit")
    }


def _out_of_memory(method: str) -> str:
    """The message, with the limit that was reached if it is one of address space."""
    cause, cures = "", "fewer slots, or a machine with more memory"
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            cause, cures = f", under ulimit -v {limit // 1024}", "fewer slots, or a higher limit"
    return (
        f"out of memory{cause}. Try {'the method auto, ' * (method not in ('auto', None))}{cures}."
    )


def _fail(code: Exit, *problems: str) -> int:
    """Print each problem on standard error, and give the exit code."""
    for problem in problems:
        print(f"edsdp: {problem}", file=sys.stderr)
    return int(code)
