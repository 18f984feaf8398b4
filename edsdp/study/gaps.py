"""Moved."""

from book.tools.gaps import by_method, figure, one_slot  # noqa: F401
