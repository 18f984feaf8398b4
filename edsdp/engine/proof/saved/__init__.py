"""A certificate as plain data: the contents of ``certificate.json``.

The `writer` lays a certificate out, and says how. It names every variable and row in tables
(`catalogue`), lists values in the order of those tables, and gives them in users' units (`frame`).
`named` reads that back for a problem in any order and scale. `positional` reads formats 1 and 2,
which go by the order and scale of the problem itself. Both take saved `values` with care.

No reader has to be right for a bound to hold. Whatever finite numbers it hands on, `Case.checked`
computes from them only a valid bound.
"""
