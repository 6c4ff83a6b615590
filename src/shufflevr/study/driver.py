"""The course of any study: the grid, confirming its winners, wider steps, reruns and timing."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.study.costs import lines_by_key
from shufflevr.study.follow_ups import FollowUps, Variation, require_few_runs, wider_steps
from shufflevr.study.grid_positions import grid_positions
from shufflevr.study.grouping import arrange, check_tuned_keys, settled
from shufflevr.study.options import COSTS, Options
from shufflevr.study.panels import Series
from shufflevr.study.restyle import restyled
from shufflevr.study.run_set import RunSet
from shufflevr.study.study_checks import check_named_study
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.terminal.messages import key_name


class Runner(Protocol):
    def vary(self, name: str, changes: Keys) -> StoredRun:
        """Plan a run that differs from a planned one in these keys alone, or refuse it."""

    def execute(self, manifest: Manifest) -> Sequence[StoredRun]:
        """Do those of its runs that are new, and return all that there are."""

    def redo(self, names: list[str], *, timed: bool) -> None:
        """Do these runs again in their own stead, in no bundle. If `timed`, one at a time."""


class Driver:
    def __init__(
        self, runner: Runner, grid: Sequence[StoredRun], follow_ups: FollowUps, options: Options
    ) -> None:
        """Take the planned runs, and refuse now whatever would fail once they have run."""
        self._runner, self._follow_ups = runner, follow_ups
        check_tuned_keys(options.tune, [run.config for run in grid])
        if "seconds" in (options.x, options.rank_by) and any(
            run.config["skip_idle"] for run in grid
        ):
            raise InputError("skip_idle leaves steps out of the seconds. Set it to false.")
        for run in grid if follow_ups.rerun_best else ():  # any of them could turn out best
            runner.vary(run.name, follow_ups.rerun_changes())
        has_target = options.target is not None or grid[0].config["stop_residual"] is not None
        if options.rank_by in COSTS and not has_target:
            raise InputError(
                f"Ranking by {options.rank_by} needs a target. Add "
                f"{key_name('report.target')}=1e-8, say."
            )
        placed = grid_positions(grid)
        manifest = Manifest(id=uuid.uuid4().hex, report=options.model_dump(mode="json"))
        self.manifest = manifest.with_places(place for place, _ in placed)
        self._options = options = settled(options, placed)
        tuned = arrange(placed, options, (), reran=False)
        require_few_runs((follow_ups.rerun_seeds or 0) * sum(len(panel.series) for panel in tuned))
        panels = restyled(tuned, options)
        if options.against:
            lines_by_key(panels, options)
        if reason := check_named_study(panels, options.study):
            raise InputError(reason)

    def drive(self) -> RunSet:
        """Run every stage of the study, and stop at one that leaves runs pending."""
        if self._follow_ups.reruns_can_confirm and self._options.rank_by != "seconds":
            study = self._follow(self._executed(), self._follow_ups.reruns, "rerun")
        else:
            study = self._confirmed()
        for _ in range(self._follow_ups.widen or 0):
            before, study = study, self._follow(study, wider_steps, "widen")
            if study is before:
                break
        study = self._follow(study, self._follow_ups.reruns, "rerun")
        if self._options.x != "seconds" or study.pending:
            return study
        shared = [run.name for run in study.best() if not run.record.alone]
        self._runner.redo(list(dict.fromkeys(shared)), timed=True)
        return self._executed()

    def _executed(self) -> RunSet:
        return RunSet(self._runner.execute(self.manifest), self.manifest)

    def _confirmed(self) -> RunSet:
        """A large bundle leaves rounding unchecked, so each winner is done again, with the check.

        That may unseat it, and then it is the next one's turn. A literal rerun may spare it this.
        """
        study, redone = self._executed(), set[str]()
        if self._options.rank_by == "seconds" and not study.pending:  # each needs its own time
            self._runner.redo(
                [run.name for run in study.ended if run.record.bundle > 1], timed=True
            )
            study = self._executed()
        while not study.pending:
            every = (series for panel in study.tuned(self._options) for series in panel.series)
            runs = (run for series in every if series.winner for run in series.winner.runs)
            names = {run.name for run in runs if run.awaits_its_check} - redone
            if not names:
                break
            self._runner.redo(sorted(names), timed=False)
            study, redone = self._executed(), redone | names
        return study

    def _follow(
        self, study: RunSet, variations: Callable[[Series], Iterable[Variation]], origin: Any
    ) -> RunSet:
        if study.pending:
            return study
        every = [series for panel in study.tuned(self._options) for series in panel.series]
        tried, new = set(self.manifest.runs), []
        reruns = [place for place in self.manifest.places if place.origin == "rerun"]
        for place, changes in (each for series in every for each in variations(series)):
            run = self._runner.vary(place.run, changes)
            own = {"key": run.record.key, "lr": run.config["lr"], "seed": run.config["seed"]}
            own_place = replace(place, run=run.name, origin=origin, **own)
            is_there = own_place in reruns if origin == "rerun" else run.name in tried
            if not is_there:
                new.append(own_place)
        if not new:
            return study
        self.manifest = self.manifest.with_places([*self.manifest.places, *new])
        return self._confirmed()
