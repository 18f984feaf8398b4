"""Lower bounds and proofs of infeasibility, by linear algebra on the Lagrangian."""
