"""Read OpenDSS scripts, and run them in time, through the DSS-Extensions build of OpenDSS.

OpenDSS alone decides what a script means. It runs in a child process (`edsdp.readers.child`), and
only plain data comes back: a `Feeder` for a script, and an `Operation` for a scenario's horizon.

Talking to OpenDSS
    `syntax` reads and writes the words of its language, and a `session` runs commands in it.

From files to one harmless text
    `script` walks the files and their lines. `commands` lists the commands and options that are
    kept, `properties` guards the properties of objects, and `files` finds and decodes the files.
    `builder` writes a script from a description in Python.

From that text to a `Feeder`
    `reader` runs the text, and `snapshot` solves it once more and puts the feeder together. Its
    parts come from `elements`, `neutrals`, `controls`, `thresholds`, `loads`, `units` and `shapes`.
    `topology` finds what is supplied and what is grounded, and `bases` gives each bus its voltage
    base. Both search with `graph`.

From a scenario to an `Operation`
    `horizon` plans a run over the slots, out of the commands in `slot_commands`, and `time_run`
    steps OpenDSS through that plan. `under_dispatch` makes the same run with a dispatch in place.
"""

from edsdp.readers.opendss.builder import build_feeder
from edsdp.readers.opendss.horizon import operate
from edsdp.readers.opendss.reader import read_feeder, read_script

__all__ = ["build_feeder", "operate", "read_feeder", "read_script"]
