"""The package's exceptions. Each is raised on every rank of the communicator at once."""


class InputError(ValueError):
    """The input is wrong; the message says what to mend. The command exits with status 2."""


class ComputationError(RuntimeError):
    """A computation on valid input failed. The command exits with status 1."""


class DoubtfulResultWarning(UserWarning):
    """A result was computed, but there is a stated reason not to trust it as it stands."""
