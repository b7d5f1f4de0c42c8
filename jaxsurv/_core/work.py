"""The meter through which long computations declare and report their work."""


class Meter:
    """A meter that ignores all work. The everyday layer passes one with a limit and a bar."""

    def check(self, work: float) -> None:
        """Refuse now if this much more work would be too much."""

    def expect(self, work: float) -> None:
        """Announce work that is about to start."""

    def advance(self, work: float) -> None:
        """Report work that is done."""
