"""Times the two routes against each other on ordinary calls, so that no work is done twice."""

from dataclasses import dataclass, field, replace

from matrl_schedules.storage.entry import Entry

# The routes take turns, so that both meet the same noise. The first call of each warms it up. One
# more call follows, by the end of which their backward passes have been timed too.
CALLS_EACH = 3
# The other route must take at most this share of the time, so that noise does not flip the choice.
_REVERSAL = 0.9


@dataclass
class Trial:
    """The least seconds seen, by whether the route was direct and whether the pass was backward."""

    started: int = 0
    least: dict[tuple[bool, bool], float] = field(default_factory=dict)

    def takes_other_route(self) -> bool:
        self.started += 1
        return self.started % 2 == 1 and self.started < 2 * CALLS_EACH

    @property
    def is_over(self) -> bool:
        return self.started > 2 * CALLS_EACH

    def note(self, seconds: float, *, direct: bool, backward: bool = False) -> None:
        self.least[direct, backward] = min(seconds, self.least.get((direct, backward), seconds))

    def judged(self, entry: Entry) -> Entry | None:
        """With these times, and the route that they favour. None if the schedule never passed."""
        passes = [False] + [True] * ((True, True) in self.least and (False, True) in self.least)
        if any((direct, False) not in self.least for direct in (True, False)):
            return None
        direct, schedule = (
            sum(self.least[route, each] for each in passes) for route in (True, False)
        )
        own, other = (direct, schedule) if entry.direct else (schedule, direct)
        return replace(
            entry,
            direct=entry.direct != (other < _REVERSAL * own),
            schedule_seconds=schedule,
            direct_seconds=direct,
            timed=True,
            retimings=entry.retimings + 1,
        )
