"""The semidefinite relaxation (P3) of any problem, which is the methods `sdp` and `dense`.

Every power, squared voltage and squared current is a product of two phasors. *Lifting* writes such
products as linear functions of Hermitian matrices of rank one, and the relaxation asks only that
those be positive semidefinite. `dense` has one matrix for each slot, as in the paper. `sdp` has a
small one for each branch of a radial feeder.

Read the modules in this order:

    tree              `Tree`: one slot's network as groups of nodes, and the links between them
    blocks            `MatrixBlock`: one Hermitian matrix, and the products that it can express
    lifting           `Lifting`: one slot's blocks, and the network's equations on them
    lifted            `Lifted`: the whole problem on the blocks of all slots, in cvxpy
    program           `solve_relaxation`: calls the conic solver, and recovers the voltages
    solvers           the solvers' names and settings, and `Relaxed`, which is their answer
    mosek_interface   a quicker way to hand the data to MOSEK

Only `lifted`, `program` and `mosek_interface` import cvxpy, which is slow to load. So the rest of
the package imports `program` only when it needs it.
"""
