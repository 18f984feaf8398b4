"""A lower bound on the objective, which linear algebra alone can check.

This folder is what `edsdp.verify` trusts, beside the problem and the power flow. It imports no
optimiser. `edsdp.engine.search` finds the numbers that go into a bound, and need not be right.

The bound is a sum of one bound for each slot. These are its five steps, with the words and symbols
of the book's chapter on the proof:

1. On any dispatch the objective is at least the Lagrangian L, a sum over the slots (`slots`).
2. L is a quadratic in the changes from a reference point (`edsdp.engine.problem.lagrangian`).
3. A port's current follows its voltage, which gives a quadratic inequality (`cuts`).
4. With tau times the cuts added, minimising over the network leaves a quadratic in the devices'
   variables that lies below L (`underestimator`).
5. With nu times the products of the variables' bounds added, that quadratic has a minimum
   (`polytope`). For many devices, `sparse_form` takes steps 4 and 5 at once.

Any reference point with a power flow, and any multipliers, give a bound on the dispatches whose
voltages lie in the stated ranges. Multipliers of the wrong sign count as zero. A local optimum
gives a good bound.

`stages` takes these steps in every slot, for a stored `Proof`. Where one bound for a slot falls
short, `limit_planes` and `regions` take them in parts of that slot. A `case` is all this for one
configuration of the capacitors, and a `certificate` has the cases that cover every configuration.
`saved` writes a certificate as plain data, and reads it back without trusting it.

`inertia` tells from a factorisation whether a form has a minimum, and `format_1_cuts` has the cuts
on which results of that format rest. Two further checks stand beside the bound: that a dispatch's
multipliers are its `prices`, and that the script's controls `rest` under it.
"""
