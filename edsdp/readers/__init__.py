"""Read scripts, tables and YAML into a scenario. Nothing here solves a dispatch.

`scenario_file` loads a scenario file, or one of the bundled `examples`. It reads the YAML with
`yaml_document`, which keeps the line of every key, and hands the files that the scenario names to
two folders:

- `opendss/` reads an OpenDSS script into a feeder, and runs the script in time over the slots of a
  scenario. `child` runs OpenDSS for it in a process of its own, so that no script can crash or
  hang the caller.
- `series/` reads prices and other series from CSV files and workbooks, and fits them to the slots.

`text` finds a user's file and decodes it, for all of these.

This module imports nothing, so that a command can start `child` before its own heavy imports.
"""
