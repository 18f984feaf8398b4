"""From a scenario to the optimisation problem that every method solves.

Devices, costs and limits (`parts`, and a user's extras) add themselves to a `model.Model`, in
users' units. They do so in the expressions of `algebra`, about the network's `quantities`. The
model collects their `variables`, `cost_terms`, device constraints (`cones`) and limits on the
network (`limit`). It divides each by its size, and flattens it into sparse `rows`.

What comes out is a `problem.Problem`, in which nothing is known by its kind or its name. Its
subclass `stated.StatedProblem` adds what the parts mean to a user, and the `names` by which a
certificate refers to variables and rows. `builder` states a scenario's problem for any position of
its taps and capacitors, with the help of the `idle` feeder. `lagrangian` has the derivatives that
the local solve, the prices and the proof share.
"""
