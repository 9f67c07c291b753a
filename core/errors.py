"""The two errors that reach users. Each message is one line that names the cause."""

import os


class BadInput(ValueError):
    """The user's input is wrong. Commands exit with status 2."""


class Failure(RuntimeError):
    """The input was fine but the work could not be done. Commands exit with status 1."""


def cause_of(error: OSError) -> str:
    """The system's words for an error, without the number and the call that asyncio adds."""
    if not error.errno and isinstance(error.__cause__, OSError):
        return cause_of(error.__cause__)
    if error.errno and error.errno > 0 and not hasattr(error, "library"):  # or it is OpenSSL's
        return os.strerror(error.errno)
    return error.strerror or str(error) or "timed out"
