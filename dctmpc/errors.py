"""The one exception that bad input raises, and the one warning."""


class InputError(Exception):
    """Something the user supplied cannot be used. The message gives the place, the cause and the remedy."""


class SetupWarning(RuntimeWarning):
    """The work goes on, but not as the environment asks. The message gives the cause and the remedy."""
