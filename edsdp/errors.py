"""The errors that edsdp raises on purpose."""


class InputError(ValueError):
    """Bad input. Each message in `problems` names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        """Take a message, of one sentence or more, for each thing that is wrong."""
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        """The messages, each on a line of its own."""
        return "\n".join(self.problems)


class PowerFlowError(RuntimeError):
    """No solution of the AC equations was found."""
