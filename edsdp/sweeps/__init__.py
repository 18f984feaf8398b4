"""Many runs of one scenario, gathered into a table and recorded so that a sweep can be resumed.

`runner.sweep` is the public function. It puts these together:

- `values` reads the values of one varied key, such as ``0.5..1.5:0.25``.
- `plan` lists the runs, one for each combination of values, and reads all the files they need.
- `row` solves one run, and turns its result into a row of the table.
- `pools` has the places where runs are solved: this process, local processes or a Dask cluster.
- `record` keeps each finished run in a file, from which an interrupted sweep goes on.

A run is known by its number, which is its place in the plan, counted from 0.
"""
