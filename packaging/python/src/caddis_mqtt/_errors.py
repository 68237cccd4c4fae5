class BrokerError(Exception):
    """The broker did not start, has stopped, or refuses what it was asked."""


class WaitError(AssertionError):
    """A wait failed. Its text says what did happen."""
