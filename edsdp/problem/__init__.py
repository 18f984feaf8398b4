"""Problem (P1), stated once for every method."""
