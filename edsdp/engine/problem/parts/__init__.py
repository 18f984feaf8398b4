"""The package's own devices, costs and limits."""
