"""Every size threshold of the search, and the `Tactics` that they choose for a problem.

No other module of the search picks a method by a problem's size, though each has its own budget of
rounds or of work. None of these numbers bears on whether a claim is valid: each only trades time
against the quality of the dispatch or of its bound.

Three sizes lie outside this file, because they are no choices of the search. `network.kron` and
`proof.cuts` each have one that a check must apply just as the solve did, and `relaxation.lifted`
refuses a feeder that is too large for the method that the user asked for.
"""

from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.sqp import Sqp
from edsdp.engine.problem.problem import Problem
from edsdp.runtime import Timer

# Variables in the fullest slot.
CROWDED_VARIABLES = 40
"""Beyond so many, a random corner is no better a start than the two extreme ones."""
MANY_VARIABLES = 64
"""Beyond so many, dense matrices over them cost more than all the rest of the work."""
MOST_DENSE_VARIABLES = 300
"""Beyond so many, the dense form of the bound is too dear even as a last resort."""

# States or nodes, times slots.
MOST_NODES_FOR_RESTARTS = 2_000
"""Up to so many, a local solve is cheap enough to repeat from random starts."""
MOST_STATES_FOR_OWN_JACOBIANS = 5_000
"""Beyond so many, slots share a few Jacobians in the Hessian, which then errs by a few per cent."""
LARGE_STATES = 30_000
"""Beyond so many, a Hessian takes seconds."""

# In one slot.
MOST_STATES_FOR_EVERY_STRENGTH = 500
"""Beyond so many, a factorisation is too dear to try every strength of cut on every quadratic."""
MOST_PORTS_TO_SHED = 1_000
"""Shedding load makes every port a device's, and the proof holds a dense matrix over those."""

# In the scenario.
MOST_FREED_CAPACITORS = 4
"""The script's capacitors are freed only if no more than so many are then switched in all."""


@dataclass(frozen=True)
class Tactics:
    """What the search does on one problem. Each field is named for what it decides."""

    inexact_steps: bool
    """The local solve takes rough steps on a low-rank Hessian, and exact ones only at the end."""
    coarse_stop: bool
    """The local solve starts on a diagonal Hessian, and ends once a round gains very little."""
    shares_jacobians: bool
    """In the Hessian, slots share a few Jacobians of the power flow."""
    random_starts: bool
    """While a gap is left, local solves start from random points."""
    is_crowded: bool
    """Once there is a dispatch, the two extremes of reactive power replace the random starts."""
    reconsiders_pairs: bool
    """A mixed-integer programme proposes another choice of when to charge and when to discharge."""
    moves_devices_with_taps: bool
    """The programme that proposes tap positions may move the devices too."""
    sparse_bounds: bool
    """Slots are first bounded in the sparse form."""
    dense_bounds: bool
    """Slots that are still open are bounded in the dense form."""
    branches: bool
    """Slots that are open after that get spatial branch and bound."""
    tries_every_strength: bool
    """A region tries every strength of cut on each quadratic, and not only on its first."""
    stops_at_once: bool
    """At the time limit, work stops even with no bound yet. Otherwise a bound gets one try."""
    can_shed: bool
    """With no power flow, the search tries to prove that the feeder cannot carry its load."""
    control_rounds: int
    """How often the dispatch and the script's controls take turns. `Follower.cheapest` goes on for
    longer while it has no dispatch."""


def tactics_for(problem: Problem) -> Tactics:
    """Choose by the problem's sizes."""
    circuit = problem.circuit
    variables = int(np.bincount(problem.slot_of, minlength=1).max())
    states = circuit.size * problem.slot_count
    nodes = circuit.network.size * problem.slot_count
    has_many_variables = variables > MANY_VARIABLES
    is_large = has_many_variables or states > LARGE_STATES
    has_taps = bool(problem.step.any())
    return Tactics(
        inexact_steps=has_many_variables,
        coarse_stop=is_large,
        shares_jacobians=states > MOST_STATES_FOR_OWN_JACOBIANS,
        random_starts=nodes <= MOST_NODES_FOR_RESTARTS,
        is_crowded=variables > CROWDED_VARIABLES,
        reconsiders_pairs=not has_many_variables,
        moves_devices_with_taps=not has_many_variables,
        sparse_bounds=has_many_variables,
        dense_bounds=variables <= MOST_DENSE_VARIABLES,
        branches=not has_many_variables,
        tries_every_strength=circuit.size <= MOST_STATES_FOR_EVERY_STRENGTH and not has_taps,
        stops_at_once=has_many_variables,
        can_shed=circuit.port_count <= MOST_PORTS_TO_SHED,
        control_rounds=1 if is_large else 8,
    )


def local_solver(problem: Problem, timer: Timer) -> Sqp:
    """The local method, as the tactics set it up for this problem."""
    tactics = tactics_for(problem)
    return Sqp(
        problem,
        timer,
        inexact_steps=tactics.inexact_steps,
        coarse_stop=tactics.coarse_stop,
        shares_jacobians=tactics.shares_jacobians,
    )
