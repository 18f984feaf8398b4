"""Series from files: the prices, which set the slots, and the others, which are matched to them.

`reader` is the way in. It takes a series through these steps:

1. `keys` checks the keys with which a scenario names the series.
2. `table` reads a CSV, xlsx or zip file into tables of text cells.
3. `layout` finds a table's header, its rows of data, and the columns that tell time.
4. `choice` picks the cells of the wanted node and column.
5. `times` reads the time of each value, as it is written.
6. `timeline` makes intervals of those times, after `instants` has put them in UTC.
7. `raw` joins the values and times from all the files of the series.
8. `slots` lays slots over the prices, and finds the same slots in any other series.

The steps share four modules. `cells` reads headings and numbers, `stamps` reads dates and times,
`zones` reads time zones, and `publishers` holds what is known of the files of markets and weather
services.

A cell stays text until its value is needed, and keeps the number of its row, so that any error can
name the place.

Times are in seconds. Those that count from 1970 are instants in UTC, unless they are called local
or wall times, which are what a clock shows. A day is a whole number of days since 1970-01-01.
"""
