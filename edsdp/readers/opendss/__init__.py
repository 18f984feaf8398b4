"""Read OpenDSS scripts through the DSS-Extensions engine.

`script` makes one text of a script and its files, and `reader` runs that in the `engine`. From the solved
circuit, `elements`, `loads` and `topology` each read their part of a `Feeder`. `horizon` runs the same text
over a scenario's slots, and `builder` writes such a text from a description in Python.
"""

from edsdp.readers.opendss.builder import build_feeder
from edsdp.readers.opendss.horizon import operate
from edsdp.readers.opendss.reader import read_feeder, read_script

__all__ = ["build_feeder", "operate", "read_feeder", "read_script"]
