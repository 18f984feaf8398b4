"""The package's own devices, costs and limits.

Each is a small object with one method, ``add_to(model)``, just as a user's extra is. `devices` and
`taps` bring the variables, `costs` what the grid charges, `limits` what the network must keep to,
and `resting` the limit that keeps the script's own controls from moving.

A certificate knows variables and rows by the labels, keys and places given here, and holds their
values in the units in which they are stated. So these are part of the format of results. The order
of the parts, and the scale of their rows, are not.
"""
