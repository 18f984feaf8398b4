"""Ways to solve a problem. None of them knows a device or a limit by its kind."""
