"""The reader of certificates that name their variables and rows. `writer` gives their layout.

The problem may have any order and scale. A name that it lacks is a ValueError, and so is a variable
that has no value. A row that is not named has a multiplier of zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.names import Layout
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case, Dispatch
from edsdp.engine.proof.limit_planes import NO_PLANE, PLANES
from edsdp.engine.proof.regions import Narrowing, Region, RegionTree
from edsdp.engine.proof.saved.catalogue import Catalogue, threshold_catalogue
from edsdp.engine.proof.saved.frame import Frame, Listing, region_weight_units
from edsdp.engine.proof.saved.values import cut_strengths, finite, index, indices
from edsdp.engine.proof.stages import STAGES, Proof, SlotBound

Saved = Mapping[str, Any]

_MOST_RESCALING = 1e6
"""The factor by which a saved scale may differ from the problem's own. Any scale gives a valid
bound, but an absurd one could take numbers out of the range of floating point."""
_LEAST_OVERHANG = 1e-9
"""In steps. With less, rounding could take a whole step off a variable's range."""


class NamedReader:
    """Reads the parts of one saved certificate."""

    FREES_CONTROLS = "frees_controls"
    IS_PARTIAL = "is_partial"

    @staticmethod
    def thresholds(data: Saved, builder: ProblemBuilder) -> np.ndarray | None:
        """`ControlState.applies`, if the controls are followed."""
        if data["thresholds"] is None:
            return None
        scenario = builder.scenario
        applies = np.zeros((scenario.slot_count, len(scenario.feeder.thresholds)), dtype=bool)
        applies.flat[threshold_catalogue(builder).positions(data["thresholds"])] = True
        return applies

    @staticmethod
    def size_factors(data: Saved, builder: ProblemBuilder) -> np.ndarray | None:
        """`ProblemBuilder.size_factors`, for a builder that has none yet."""
        if data["size_factors"] is None:
            return None
        return _variable_listing(data["names"], builder.layout()).read(data["size_factors"])

    def __init__(self, data: Saved, builder: ProblemBuilder, all_off: StatedProblem) -> None:
        """`all_off` is the builder's problem in configuration 0."""
        self._builder = builder
        self._all_off = all_off
        self._frame = _frame(data["names"], all_off)
        self._coupling = data["coupling"]

        capacitors = list(builder.scenario.switched_capacitors)
        if sorted(data["names"]["capacitors"]) != sorted(capacitors):
            raise ValueError("it switches other capacitors than the scenario does")
        self._bits = np.array(list(map(capacitors.index, data["names"]["capacitors"])), dtype=int)

    def coupling(self, saved: Any) -> np.ndarray | None:
        """`Certificate.coupling`, for the problem in configuration 0."""
        return None if saved is None else _on_devices(saved, self._frame, self._frame.unit)

    def device_conflict(self, saved: Any) -> np.ndarray | None:
        """`Certificate.device_conflict`, for the problem in configuration 0."""
        return None if saved is None else _on_devices(saved, self._frame, money=1.0)

    def dispatch(self, saved: Saved) -> Dispatch:
        """The dispatch, in the scale of the problem at its configurations."""
        configurations = self._configurations(saved["configurations"])
        frame = self._frame.sized(self._builder.layout(configurations))
        variables = _variables(saved["variables"], frame)
        return Dispatch(configurations, variables, _multipliers(saved["multipliers"], frame))

    def case(self, saved: Saved) -> Case:
        """A case, with the bounds that its proof and its trees give."""
        (configuration,) = self._configurations([saved["configuration"]]).tolist()
        stated = self._builder.problem(configuration) if configuration else self._all_off
        problem, frame = _in_saved_scale(saved["scale"], stated, self._frame.sized(stated.layout))
        if self._coupling is not None:
            problem = problem.decoupled(_on_devices(self._coupling, frame, frame.unit))
            frame = frame.decoupled()

        proof = _proof(saved, frame, problem.slot_count)
        trees = {}
        for tree in saved["trees"]:
            slot = index(tree["slot"], problem.slot_count)
            step = problem.step[problem.variables_by_slot[slot]]
            trees[slot] = _tree(tree, frame.in_slot(slot), slot, step)
        return Case.checked(configuration, problem, proof, trees, bool(saved[self.IS_PARTIAL]))

    def _configurations(self, saved: Any) -> np.ndarray:
        """Configurations, with their bits in the order of the scenario's capacitors."""
        numbers = indices(saved, self._builder.configuration_count)
        is_on = numbers[:, None] >> np.arange(len(self._bits)) & 1
        return is_on @ (1 << self._bits)


def _variable_listing(names: Saved, layout: Layout) -> Listing:
    """The listing of the variables, all of which must be named."""
    catalogue = Catalogue(layout.variables)
    positions = catalogue.positions(names["variables"])
    if len(positions) < len(catalogue):
        unnamed, _ = catalogue.table(np.setdiff1d(np.arange(len(catalogue)), positions))
        owner, label, *_ = unnamed[0]
        raise ValueError(f"it gives no value for {label!r} of {owner!r}")
    return Listing.of(positions, layout.variables, catalogue.slots)


def _frame(names: Saved, problem: StatedProblem) -> Frame:
    """Where the tables of `names` have the variables and rows of a problem."""
    layout = problem.layout
    variables = _variable_listing(names, layout)
    constraints = Catalogue(layout.constraints).positions(names["constraints"])
    limits = Catalogue(layout.limits).positions(names["limits"])
    return Frame(
        variables=variables,
        constraints=Listing.of(constraints, layout.constraints, problem.devices.rows.slot),
        limits=Listing.of(limits, layout.limits, problem.limits.slot),
        unit=layout.unit,
        is_coupling=layout.is_coupling,
        is_slot_inequality=layout.is_slot_inequality,
    )


def _in_saved_scale(saved: Saved, problem: Problem, frame: Frame) -> tuple[Problem, Frame]:
    """The problem and its frame, with the objective and the limit rows in a case's own scale.

    The `Underestimator` turns a strength into tau by way of that scale, at tap ports and where
    prices vanish. Any tau is valid, but the saved nu suit only the one that they were found for.
    """
    unit = float(finite(saved["objective"]))
    sizes = frame.limits.sizes.copy()
    sizes[frame.limits.read_choice(saved["limit_rows"])] = finite(saved["limits"])
    ratios = np.append(sizes / frame.limits.sizes, unit / frame.unit)
    if not ((ratios >= 1 / _MOST_RESCALING) & (ratios <= _MOST_RESCALING)).all():
        raise ValueError("it has a scale that is far from the problem's own")
    rescaled = problem.rescaled(unit, frame.limits.sizes / sizes)
    return rescaled, replace(frame, unit=unit, limits=replace(frame.limits, sizes=sizes))


def _variables(saved: Any, frame: Frame) -> np.ndarray:
    """Values of the variables."""
    return finite(frame.variables.read(saved) / frame.variables.sizes)


def _on_devices(saved: Any, frame: Frame, money: float) -> np.ndarray:
    """Multipliers of the devices' constraints."""
    return finite(frame.constraints.read(saved) * frame.constraints.sizes / money)


def _multipliers(saved: Saved, frame: Frame) -> Multipliers:
    """All multipliers."""
    objective = index(saved["objective"], 2)
    money = frame.money(objective)
    rows = frame.limits.read_choice(saved["limit_rows"])
    on_limits = np.zeros(len(frame.limits))
    on_limits[rows] = finite(finite(saved["limits"]) * frame.limits.sizes[rows] / money)
    return Multipliers(objective, on_limits, _on_devices(saved["devices"], frame, money))


def _proof(saved: Saved, frame: Frame, slot_count: int) -> Proof:
    """The proof of a case."""
    multipliers = _multipliers(saved["multipliers"], frame)
    money = frame.money(multipliers.objective)
    low, high = finite(saved["assumed_voltage"]).tolist()
    stages = {
        stage: [_piece(piece, frame, money, slot_count) for piece in saved["pieces"][stage]]
        for stage in STAGES
    }
    planes = saved["planes"]
    plane_of = np.full(len(frame.limits), NO_PLANE)
    plane_of[frame.limits.read_choice(planes["limit_rows"])] = indices(planes["planes"], PLANES)
    return Proof(_variables(saved["variables"], frame), multipliers, (low, high), stages, plane_of)


def _piece(saved: Saved, frame: Frame, money: float, slot_count: int) -> SlotBound:
    """One slot's piece of a stage."""
    slot = index(saved["slot"], slot_count)
    rows = frame.polytope(slot)
    plane_count = len(saved["weights"]) - len(rows.positions)
    if plane_count > 0:
        rows = rows.followed_by(plane_count, money)
    nu = finite(rows.read(saved["weights"]) * rows.sizes**2 / money)
    return SlotBound(slot, float(finite(saved["strength"])), nu, bool(saved["is_sparse"]))


def _tree(saved: Saved, frame: Frame, slot: int, step: np.ndarray) -> RegionTree:
    """The tree of one slot, whose `frame` this is. `step` is that of each of its variables."""
    overhang = _variables(saved["overhang"], frame)
    if (overhang < _LEAST_OVERHANG * step).any():
        raise ValueError("it leaves no room for rounding about a whole step")
    root = _region(saved["root"], frame, frame.polytope(slot))
    return RegionTree(float(finite(saved["strength"])), root, overhang)


def _region(saved: Saved, frame: Frame, rows_above: Listing) -> Region:
    """A region and all below it. `rows_above` are those of the polytope that it starts from."""
    variables = frame.variables
    multipliers = _multipliers(saved["multipliers"], frame)
    strengths = cut_strengths(saved["strengths"])
    normals = np.reshape(list(map(variables.read, saved["normals"])), (-1, len(variables)))

    # The saved factors have a column for each saved multiplier. A region's own go by the rows.
    limit_rows = frame.limits.read_choice(saved["multipliers"]["limit_rows"])
    factors = finite(saved["limit_factors"]).reshape(len(strengths), len(limit_rows))
    columns = np.argsort(limit_rows)
    columns = columns[multipliers.limits[limit_rows[columns]] != 0]

    rows = rows_above.followed_by(len(normals), 1.0)
    weighed = rows.followed_by(len(strengths), 1.0)
    money = frame.money(multipliers.objective)
    units = region_weight_units(rows, len(strengths), money)
    region = Region(
        variables=_variables(saved["variables"], frame),
        multipliers=multipliers,
        cutoff=np.inf,
        normals=finite(normals * variables.sizes),
        limit_factors=factors[:, columns],
        strengths=strengths,
        narrowings=[_narrowing(step, rows, weighed, units) for step in saved["narrowings"]],
        parts=[_region(part, frame, rows) for part in saved["parts"]],
    )
    if multipliers.objective:
        region.cutoff = float(finite(finite(saved["cutoff"]) / frame.unit))
    if saved["weights"] is not None:
        region.nu = finite(weighed.read(saved["weights"]) / units / money)
    if saved["split"] is not None:
        (region.split,) = variables.read_choice([saved["split"]]).tolist()
    return region


def _narrowing(saved: Saved, rows: Listing, weighed: Listing, units: np.ndarray) -> Narrowing:
    """The ends that move, with their nu in the order of the polytope's own rows."""
    ends = np.zeros((2, len(rows)))
    moved = np.zeros(ends.shape, dtype=bool)
    nu = []
    for side, name in enumerate(("low", "high")):
        moved_rows = rows.read_choice(saved[name]["rows"])
        moved[side, moved_rows] = True
        ends[side, moved_rows] = finite(saved[name]["ends"]) / rows.sizes[moved_rows]
        weights = dict(zip(moved_rows, saved[name]["weights"], strict=True))
        nu += [weighed.read(weights[row]) / units / rows.sizes[row] for row in sorted(weights)]
    return Narrowing(finite(ends), finite(nu), moved)
