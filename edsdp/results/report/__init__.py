"""A result as one web page.

`page` gathers the numbers and fills the template `page.html`, which has the words. `pictures` draws
the figures, and `idle` runs the feeder with nothing dispatched, for comparison.
"""
