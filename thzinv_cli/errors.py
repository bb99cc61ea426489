"""The errors a user is meant to read. Each message names the file, key or shot, and the mend."""


class ThzinvError(Exception):
    """Base class. The command line prints the message without a traceback and exits with `exit_code`."""

    exit_code = 1


class InputError(ThzinvError):
    """Bad usage, config or input."""

    exit_code = 2


class RunError(ThzinvError):
    """A failure while running, such as a full disk or a dead worker."""


class ContradictionError(InputError):
    """The verdict is `wrong`, and there is not even a result to write."""

    exit_code = 3
