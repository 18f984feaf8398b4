"""The version, apart from the public names, so that the modules behind those can state it."""

__version__ = "0.1.0"
