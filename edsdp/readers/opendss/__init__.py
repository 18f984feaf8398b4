"""Read OpenDSS scripts through the DSS-Extensions engine."""

from edsdp.readers.opendss.builder import build_feeder
from edsdp.readers.opendss.horizon import operate
from edsdp.readers.opendss.reader import read_feeder, read_script

__all__ = ["build_feeder", "operate", "read_feeder", "read_script"]
