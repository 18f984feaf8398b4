"""The ways in which a command can end."""

from enum import IntEnum


class Exit(IntEnum):
    """The exit codes of the process."""

    DONE = 0
    FAULT = 1
    """An internal error, or too little memory."""
    BAD_INPUT = 2
    NO_DISPATCH = 3
    """No dispatch exists or none was found, or a power flow has no solution."""
    REJECTED = 4
    """A saved result failed its checks."""
    STOPPED = 130
    """By Ctrl-C or a request to terminate. Shells use this code for Ctrl-C."""
