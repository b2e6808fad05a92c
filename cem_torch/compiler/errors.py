"""Why something cannot run as C."""


class Unsupported(Exception):
    """The model does something that the native engine cannot. The message says what."""


class TooLarge(Unsupported):
    """The model is better served by whole-tensor operations."""


class Restless(Unsupported):
    """No compiler could keep up with this model."""


class NoCompiler(Unsupported):
    """No engine but the eager one can run on a CPU."""
