"""Runs: each takes a scenario through its problem, a method and a proof to a checked result."""
