"""What is known of a study apart from its runs."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from shufflevr.support.inputs.keys import Keys


@dataclass(frozen=True)
class GridPosition:
    """Where a run belongs. A rerun has the place of its origin, and a run may have several."""

    run: str  # its folder's name
    key: str  # its record's, as that folder may still hold a run of older code
    panel: Keys  # what tells its problem from the study's others
    series: Keys  # and its method. A key that a report tunes counts with the step instead.
    lr: float | str | None
    seed: int
    origin: Literal["grid", "widen", "rerun"] = "grid"


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of sweep.json. Loose runs have an empty one, and older sweeps no places."""

    id: str = ""
    name: str | None = None  # the user's own
    tags: dict[str, str] = field(default_factory=dict)
    command: str = ""
    sources: tuple[str, ...] = ()  # its folders of copied Python and YAML files
    upgrade_note: str | None = None  # see upgrade.py
    omitted_sources: dict[str, str] = field(default_factory=dict)  # why each file is not copied
    repeat: str = ""  # the command that runs it again from the copy
    report: Keys = field(default_factory=dict)
    runs: tuple[str, ...] = ()
    reruns: tuple[str, ...] = ()
    places: tuple[GridPosition, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys((*self.runs, *self.reruns)))

    @property
    def grid(self) -> list[str]:
        """The runs that its command listed, without those that followed from their results."""
        return [place.run for place in self.places if place.origin == "grid"] or [*self.runs]

    def with_places(self, places: Iterable[GridPosition]) -> "Manifest":
        every = tuple(places)
        runs = dict.fromkeys(place.run for place in every if place.origin != "rerun")
        reruns = dict.fromkeys(place.run for place in every if place.origin == "rerun")
        return replace(self, runs=tuple(runs), reruns=tuple(reruns), places=every)
