"""Series files."""
