"""The one exception that bad input raises."""


class InputError(Exception):
    """Something the user supplied cannot be used. The message gives the place, the cause and the remedy."""
