"""The meter through which long computations declare and report their work."""


class Meter:
    """Counts nothing. The everyday layer passes one that enforces a limit and shows progress."""

    def check(self, work: float) -> None:
        """Refuse now if this much more work would be too much."""

    def expect(self, work: float) -> None:
        """Announce work that is about to start."""

    def advance(self, work: float) -> None:
        """Report work that is done."""
