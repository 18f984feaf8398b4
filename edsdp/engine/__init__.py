"""The engine: from a scenario to a dispatch and its bound, for any feeder.

The paper's own method is in `edsdp.paper`, which shares nothing with this folder. Each folder here
imports only those above it:

    network      admittances, and the power flow of all slots
    problem      each device, cost and limit, stated once
    proof        what a check of a certificate needs: the code that must be trusted
    local        one method: sequential quadratic programming
    relaxation   another: the semidefinite relaxation
    search       what to try next. Nothing here is trusted; start at `search.policy`
"""
