"""What the book's notebooks share: the study's inputs, its claims, and ways to show results."""

from edsdp.study.page import literal, say, show, table

__all__ = ["literal", "say", "show", "table"]
