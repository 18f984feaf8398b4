"""Read OpenDSS scripts through the DSS-Extensions engine."""

from edsdp.readers.opendss.builder import build_feeder
from edsdp.readers.opendss.controls import settle_controls
from edsdp.readers.opendss.reader import read_feeder, read_script

__all__ = ["build_feeder", "read_feeder", "read_script", "settle_controls"]
