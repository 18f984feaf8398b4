"""The local solve."""
