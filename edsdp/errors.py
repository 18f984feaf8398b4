"""The errors that edsdp raises on purpose."""


class InputError(ValueError):
    """Bad input. Each problem names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        """Take one sentence or more for each problem."""
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        """One problem a line."""
        return "\n".join(self.problems)


class PowerFlowError(RuntimeError):
    """No solution of the AC equations was found."""
