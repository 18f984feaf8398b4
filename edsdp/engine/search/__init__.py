"""What to try next. Nothing here needs to be right: `proof` and a power flow judge what it finds.

Start at `policy`, which states the order of all attempts, and at `tactics`, which has every size
that chooses among them. The others each make one kind of attempt, under the run's `options`:

    devices           whether the devices contradict themselves, and the scale of dear ones
    controls          the state in which the script's regulators and capacitor controls rest
    capacitors        the configuration of the switched capacitors
    attempts          local solves of one problem, each of which gives a new `candidate`
    starts            the points from which those begin
    taps              real positions for taps, proposed by a `milp`
    complementarity   when a battery charges, and when it discharges
    cases             a bound, or a proof of conflict, for one problem
    bounding          the multipliers of that proof: `quick_multipliers`, or the best, from `shor`
    branching         spatial branch and bound where those fall short, with `narrowing` of regions
    shedding          a proof that the feeder cannot carry its load
    easing            with no dispatch, the limits in conflict and how far each must give way
"""
