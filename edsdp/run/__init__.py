"""From a scenario to a checked result: the stages before this one, joined.

solve        the entry points, which go through the next four from the top down
following    the state in which the script's own controls rest
switching    the configuration of the switched capacitors
candidate    one problem: a local solve, and its proof
branching    spatial branch and bound where that proof falls short
outcome      what was found, as a result with a dispatch or without
explain      with no dispatch, the conflict and its cures
findings     the gap, the conditions and the notes of a result, and its `tables`
verify       all of a result again, with no optimiser
"""
