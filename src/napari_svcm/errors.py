"""The two exceptions that callers are meant to catch."""


class InputError(ValueError):
    """The user's input is refused. The message names the cause and what to do."""


class Cancelled(Exception):
    """Raise this from a progress callback to stop long work between two chunks."""
