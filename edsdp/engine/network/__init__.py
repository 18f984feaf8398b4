"""The feeder's AC equations, in per unit, for all slots of the horizon.

The network is linear, and everything that is not (loads, devices and moving taps) injects a current
at a *port*. With x the *state*, which is in essence the node voltages, each slot has

    Y x = B' i      Kirchhoff's current law, with i the ports' currents
    u = U x         the ports' voltages
    u conj(i) = s   the power that devices supply, less what loads draw at the voltage u

Read the modules in this order:

    admittance    `Network`: numbers the nodes and conductors, and assembles Y
    ports         `Ports` numbers the ports, and `Demand` is what the loads draw at them
    kron          `KronReduction`: removes the states that no port needs
    circuit       `Circuit`: the reduced network with its ports, and so Y, B and U
    powerflow     `solve_flow` solves the equations, and a `Flow` gives derivatives at a solution
    jacobian      the sparse LU factors of the linearised equations

The others serve those:

    power_base    chooses the power that counts as one per unit
    ideal_ratio   turns a tap that is a variable into further nodes and ports
    currents      the currents that limits and tables measure
    matrices      helpers for sparse matrices and graphs
"""
