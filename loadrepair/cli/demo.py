"""The demo command."""


def demo() -> None:
    """The whole story on a generated fleet."""
