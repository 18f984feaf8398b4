"""A certificate as plain data, by names and in users' units.

``names`` has the tables (see `catalogue`) of the ``variables``, of the devices' ``constraints`` and
of those rows of the ``limits`` that have a multiplier somewhere. It also lists the switched
``capacitors``: bit k of a configuration says whether the k-th of them is on. All else refers to
these, in two ways:

- A list of values has one for each entry of a table, in the table's order.
- A list of ``rows`` or ``limit_rows``, or a ``split``, counts those entries from 0.

Only the entries that are in play count. In a tree they are those of its slot. In a tree, and in a
case if there is ``coupling``, constraints that span slots are left out. The rows of a slot's
polytope are its variables, then its inequalities that span no slots, and then any planes or
normals. A region's weights go on with one for each of its quadratics.

`frame` gives the units. A plane's row is in the currency, and a normal's row is a pure number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.problem import Multipliers
from edsdp.engine.proof.case import Case, Dispatch
from edsdp.engine.proof.limit_planes import NO_PLANE, ranked_planes
from edsdp.engine.proof.regions import Narrowing, Region, RegionTree
from edsdp.engine.proof.saved.catalogue import Catalogue, Table, threshold_catalogue
from edsdp.engine.proof.saved.frame import Frame, Listing, region_weight_units
from edsdp.engine.proof.stages import PARTS, Proof, SlotBound

Data = dict[str, Any]


def write(
    builder: ProblemBuilder,
    dispatch: Dispatch | None,
    cases: Sequence[Case],
    coupling: np.ndarray | None,
    device_conflict: np.ndarray | None,
) -> Data:
    """The fields of a `Certificate`, with all that the builder adds to the scenario."""
    names, frame = _names(builder, dispatch, cases)
    size_factors = builder.size_factors
    data: Data = {
        "profile": builder.profile and asdict(builder.profile),
        "extras": len(builder.extras),
        "sheds": builder.sheds,
        "frees_controls": builder.has_freed_controls,
        "names": names,
        "thresholds": _thresholds(builder),
        "size_factors": None if size_factors is None else frame.variables.write(size_factors),
        "coupling": None if coupling is None else _on_devices(coupling, frame, frame.unit),
        "device_conflict": None,
        "dispatch": None,
        "cases": [],
    }
    if device_conflict is not None:
        data["device_conflict"] = _on_devices(device_conflict, frame, money=1.0)
    if dispatch:
        data["dispatch"] = _dispatch(dispatch, frame.sized(builder.layout(dispatch.configurations)))
    for case in cases:
        case_frame = frame.sized(builder.layout(case.configuration))
        if coupling is not None:
            case_frame = case_frame.decoupled()
        data["cases"].append(_case(case, case_frame))
    return data


def _names(
    builder: ProblemBuilder, dispatch: Dispatch | None, cases: Sequence[Case]
) -> tuple[Data, Frame]:
    """The tables, and the frame that they give the problem with every capacitor on."""
    layout = builder.layout(builder.all_on)
    variables = Catalogue(layout.variables)
    constraints = Catalogue(layout.constraints)
    limits = Catalogue(layout.limits)
    limit_slots = limits.slots

    is_used = np.zeros(len(limits), dtype=bool)
    if dispatch:
        is_used |= dispatch.multipliers.limits != 0
    for case in cases:
        is_used |= _has_multiplier(case, limit_slots)

    variable_table, variable_positions = variables.table(np.arange(len(variables)))
    constraint_table, constraint_positions = constraints.table(np.arange(len(constraints)))
    limit_table, limit_positions = limits.table(np.flatnonzero(is_used))
    names = {
        "capacitors": list(builder.scenario.switched_capacitors),
        "variables": variable_table,
        "constraints": constraint_table,
        "limits": limit_table,
    }
    frame = Frame(
        variables=Listing.of(variable_positions, layout.variables, variables.slots),
        constraints=Listing.of(constraint_positions, layout.constraints, constraints.slots),
        limits=Listing.of(limit_positions, layout.limits, limit_slots),
        unit=layout.unit,
        is_coupling=layout.is_coupling,
        is_slot_inequality=layout.is_slot_inequality,
    )
    return names, frame


def _has_multiplier(case: Case, limit_slots: np.ndarray) -> np.ndarray:
    """Whether each limit row has a multiplier in the case's proof, or in any of its regions."""
    has_multiplier = case.proof.multipliers.limits != 0
    for slot, tree in case.trees.items():
        in_slot = np.flatnonzero(limit_slots == slot)
        for region in _regions(tree.root):
            has_multiplier[in_slot] |= region.multipliers.limits != 0
    return has_multiplier


def _regions(root: Region) -> Iterator[Region]:
    """A region and all those below it."""
    yield root
    for part in root.parts:
        yield from _regions(part)


def _thresholds(builder: ProblemBuilder) -> Table | None:
    """If the controls are followed, the table of their thresholds in the slots where they apply."""
    if builder.control_state is None:
        return None
    table, _ = threshold_catalogue(builder).table(np.flatnonzero(builder.control_state.applies))
    return table


def _variables(values: np.ndarray | float, frame: Frame) -> list[float]:
    """Values of the variables."""
    return frame.variables.write(values * frame.variables.sizes)


def _on_devices(multipliers: np.ndarray, frame: Frame, money: float) -> list[float]:
    """Multipliers of the devices' constraints."""
    return frame.constraints.write(multipliers * money / frame.constraints.sizes)


def _multipliers(multipliers: Multipliers, frame: Frame) -> Data:
    """All multipliers. Of the limits', only the nonzero are kept."""
    money = frame.money(multipliers.objective)
    rows = np.flatnonzero(multipliers.limits)
    return {
        "objective": int(multipliers.objective),
        "limit_rows": frame.limits.write_choice(rows),
        "limits": (multipliers.limits[rows] * money / frame.limits.sizes[rows]).tolist(),
        "devices": _on_devices(multipliers.devices, frame, money),
    }


def _dispatch(dispatch: Dispatch, frame: Frame) -> Data:
    """The dispatch."""
    return {
        "configurations": np.asarray(dispatch.configurations).tolist(),
        "variables": _variables(dispatch.variables, frame),
        "multipliers": _multipliers(dispatch.multipliers, frame),
    }


def _case(case: Case, frame: Frame) -> Data:
    """One case. Its ``scale`` is that in which the strengths of its cuts were chosen."""
    proof = case.proof
    money = frame.money(proof.multipliers.objective)
    weighted_rows = np.flatnonzero(_has_multiplier(case, frame.limits.slots))
    return {
        "configuration": int(case.configuration),
        "is_partial": bool(case.is_partial),
        "assumed_voltage": list(proof.assumed),
        "scale": {
            "objective": float(frame.unit),
            "limit_rows": frame.limits.write_choice(weighted_rows),
            "limits": frame.limits.sizes[weighted_rows].tolist(),
        },
        "variables": _variables(proof.variables, frame),
        "multipliers": _multipliers(proof.multipliers, frame),
        "planes": _planes(proof, frame),
        "pieces": {
            stage: [_piece(piece, frame, money) for piece in pieces]
            for stage, pieces in proof.stages.items()
        },
        "trees": [_tree(slot, tree, frame.in_slot(slot)) for slot, tree in case.trees.items()],
    }


def _planes(proof: Proof, frame: Frame) -> Data:
    """The plane of each limit row that has one, in the slots that are bounded in parts."""
    slots = [piece.slot for stage in PARTS for piece in proof.stages.get(stage, ())]
    plane_of = proof.plane_of
    if plane_of is None:
        plane_of = ranked_planes(proof.multipliers.limits, frame.limits.slots)
    rows = np.flatnonzero(plane_of != NO_PLANE)
    rows = rows[np.isin(frame.limits.slots[rows], slots)]
    return {"limit_rows": frame.limits.write_choice(rows), "planes": plane_of[rows].tolist()}


def _piece(piece: SlotBound, frame: Frame, money: float) -> Data:
    """One slot's piece of a stage."""
    rows = frame.polytope(piece.slot)
    if len(piece.nu) > len(rows):
        rows = rows.followed_by(len(piece.nu) - len(rows), money)
    return {
        "slot": int(piece.slot),
        "strength": float(piece.strength),
        "is_sparse": piece.is_sparse,
        "weights": rows.write(piece.nu * money / rows.sizes**2),
    }


def _tree(slot: int, tree: RegionTree, frame: Frame) -> Data:
    """The tree of one slot, whose `frame` this is."""
    return {
        "slot": int(slot),
        "strength": float(tree.strength),
        "overhang": _variables(tree.overhang, frame),
        "root": _region(tree.root, frame, frame.polytope(slot)),
    }


def _region(region: Region, frame: Frame, rows_above: Listing) -> Data:
    """A region and all below it. `rows_above` are those of the polytope that it starts from."""
    rows = rows_above.followed_by(len(region.normals), 1.0)
    money = frame.money(region.multipliers.objective)
    quadratic_count = len(region.strengths)
    weighed = rows.followed_by(quadratic_count, 1.0)
    units = region_weight_units(rows, quadratic_count, money)
    has_cutoff = np.isfinite(region.cutoff)
    return {
        "variables": _variables(region.variables, frame),
        "multipliers": _multipliers(region.multipliers, frame),
        "cutoff": float(region.cutoff * frame.unit) if has_cutoff else None,
        "normals": frame.variables.write(region.normals / frame.variables.sizes),
        "limit_factors": region.limit_factors.tolist(),
        "strengths": region.strengths.tolist(),
        "narrowings": [_narrowing(step, rows, weighed, units) for step in region.narrowings],
        "weights": None if region.nu is None else weighed.write(region.nu * units * money),
        "split": None if region.split is None else frame.variables.write_choice(region.split),
        "parts": [_region(part, frame, rows) for part in region.parts],
    }


def _narrowing(narrowing: Narrowing, rows: Listing, weighed: Listing, units: np.ndarray) -> Data:
    """The low ends and the high ends that move, each with the weights that prove it."""
    assert narrowing.moved is not None, "a certificate of format 1 or 2 is never written again"
    sides, moved_rows = np.nonzero(narrowing.moved)
    sizes = rows.sizes[moved_rows]
    ends = narrowing.ends[narrowing.moved] * sizes
    weights = narrowing.nu.reshape(len(sizes), len(units)) * units * sizes[:, None]
    return {
        name: {
            "rows": rows.write_choice(moved_rows[sides == side]),
            "ends": ends[sides == side].tolist(),
            "weights": weighed.write(weights[sides == side]),
        }
        for side, name in enumerate(("low", "high"))
    }
