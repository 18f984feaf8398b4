"""Measurements against the project's targets.

Run ``make bench``, or ``python -m benchmarks --help``.
"""
