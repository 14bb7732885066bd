"""The errors that users are meant to read."""


class InputError(ValueError):
    """A setting or a file that cannot be used. The message names the cause and the way out.

    The commands print it with no traceback.
    """


class Diverged(RuntimeError):
    """A run's loss stopped being finite. Its folder is complete."""


class ProcessFailed(RuntimeError):
    """One process of a run ended early, for the cause in the message."""


def plain_message(error: BaseException) -> str | None:
    """What to tell a user, or None for a bug, which deserves its traceback."""
    if isinstance(error, InputError | Diverged | ProcessFailed):
        return str(error)
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename} cannot be used: {error.strerror}."
    return None
