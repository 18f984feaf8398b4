"""Series from files: a `table` of text, its `layout`, the `times` of its rows, and their `timeline`."""

from edsdp.readers.series.reader import read_prices as read_prices
