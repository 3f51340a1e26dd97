"""How a running campaign reports its progress."""

from orchestrator.store import RunRecord


class Listener:
    """Hears of each event and does nothing. A display overrides what it shows.

    Calls come from the main thread and from the real reactors' supervisor, perhaps at the same time.
    """

    def began(self, runs: int, steps: int) -> None:
        """The campaign is valid, and has this many runs and control steps in all."""

    def revised(self, runs: int, steps: int) -> None:
        """A search has so many more runs and steps than was expected. Either may be negative."""

    def message(self, text: str) -> None:
        """One line about the work before or after the runs."""

    def warn(self, text: str) -> None:
        """Something that the user should know, although the work goes on."""
        self.message(f"Warning: {text}")

    def advanced(self, record: RunRecord, steps: int) -> None:
        """A run has taken or forgone `steps` more steps. Its status says whether it has ended."""
