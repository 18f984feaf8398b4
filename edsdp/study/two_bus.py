"""Moved."""

from book.tools.two_bus import TwoBus  # noqa: F401
