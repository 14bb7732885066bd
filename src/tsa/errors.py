"""The one error that users are meant to read."""


class InputError(ValueError):
    """A setting or a file that cannot be used. The message names the cause and the way out.

    The commands print it with no traceback.
    """
