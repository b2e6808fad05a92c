"""Why something cannot run as C."""


class Unsupported(Exception):
    """The model does something that the compiler cannot. The message says what."""


class TooLarge(Unsupported):
    """The model is beyond a limit of size, and is better served by whole-tensor operations."""


class Restless(Unsupported):
    """No compiler could keep up with this model."""


class NoCompiler(Unsupported):
    """There is no C compiler that works."""
