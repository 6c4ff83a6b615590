"""What a study runs once its grid is done: steps past an edge, and the best settings again."""

import ast
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

from pydantic import Field

from shufflevr.engine.keys import ARITHMETICS
from shufflevr.runs.manifest import GridPosition
from shufflevr.runs.record import StoredRun
from shufflevr.study.grid_positions import Positioned, identity
from shufflevr.study.panels import Series
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.inputs.sections import Count, Section

MOST_RUNS = 100_000
_FINE_GRID = 1.05  # below this ratio, three digits would not tell two steps apart
_LONE_RATIO = 3.0  # between steps, where the grid has only one

Variation = tuple[GridPosition, Keys]  # a run, and the keys to change in it


def require_few_runs(count: int) -> None:
    if count > MOST_RUNS:
        raise InputError(f"A study may have at most {MOST_RUNS:,} runs. Use fewer seeds or steps.")


class FollowUps(Section):
    rerun_best: Literal[*ARITHMETICS] | None = None  # type: ignore[valid-type]
    rerun_epochs: Count | None = Field(None, ge=1)
    rerun_seeds: Count | None = Field(None, ge=1)
    widen: Count | None = Field(0, ge=0)

    def requested(self) -> list[str]:
        return [key for key in FollowUps.model_fields if getattr(self, key)]

    @property
    def reruns_can_confirm(self) -> bool:
        """Whether they repeat the grid's winners as the reference implementation, for as long."""
        return self.rerun_best == "literal" and not (self.widen or self.rerun_epochs)

    def rerun_changes(self) -> Keys:
        changes: Keys = {"arithmetic": self.rerun_best} if self.rerun_best else {}
        if self.rerun_epochs:
            changes |= {"epochs": self.rerun_epochs, "max_passes": None}
        return changes

    def reruns(self, series: Series) -> Iterator[Variation]:
        """Yield the winner's reruns: on its own seeds, and then on the lowest unused ones."""
        if series.winner is None or not (self.rerun_changes() or self.rerun_seeds):
            return
        own = {place.seed: place for place in series.winner.places}
        seeds = itertools.chain(own, (seed for seed in itertools.count() if seed not in own))
        for seed in itertools.islice(seeds, self.rerun_seeds or len(own)):
            yield own.get(seed, series.winner.places[0]), self.rerun_changes() | {"seed": seed}


def confirmed_by_reruns(placed: Sequence[Positioned]) -> Iterator[Positioned]:
    """A run that awaits its check of rounding takes the verdict of a literal rerun that agrees."""

    def origin(place: GridPosition) -> Hashable:
        return identity(place.panel | place.series | {"lr": place.lr, "seed": place.seed})

    literal = {origin(place): run for place, run in placed if run.config["arithmetic"] == "literal"}
    for place, run in placed:
        rerun = literal.get(origin(place)) if run.awaits_its_check else None
        if rerun and _agree(run, rerun):
            record = replace(run.record, rounding_check=rerun.record.rounding_check)
            run = replace(run, record=record)
        yield Positioned(place, run)


def _agree(run: StoredRun, rerun: StoredRun) -> bool:
    from shufflevr.engine.rounding.check import are_apart  # a report rarely needs the engine

    if {run.status, rerun.status} != {"finished"} or run.record.epochs != rerun.record.epochs:
        return False
    ours, literal = run.history["grad_norm_sq"], rerun.history["grad_norm_sq"]
    return run.config["log_every"] == 1 and not are_apart(ours, literal, ours[0])


def wider_steps(series: Series) -> Iterator[Variation]:
    """Go one step past the edge at which the best step lies, or under steps that all diverge."""
    if series.winner and "lr" in series.edges:
        edge = series.winner
    elif series.winner is None and series.steps and "diverged" in series.fate:
        edge = series.steps[0]
    else:
        return
    others = [setting.lr for setting in series.steps if setting.lr != edge.lr]
    neighbour = min(others, key=lambda lr: abs(lr - edge.lr), default=_LONE_RATIO * edge.lr)
    typed = edge.lr if edge.config["lr"] in ("auto", "theory") else edge.config["lr"]
    yield from ((place, {"lr": _scaled(typed, edge.lr / neighbour)}) for place in edge.places)


def _scaled(step: float | str, ratio: float) -> float | str:
    """Keep an expression such as 0.5/L in its form."""
    digits = 3 if max(ratio, 1 / ratio) > _FINE_GRID else 8
    if not isinstance(step, str):
        return float(f"{step * ratio:.{digits}g}")
    text = step.strip()
    first = ast.parse(text.replace("^", "**"), mode="eval").body
    while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Mult | ast.Div):
        first = first.left
    if isinstance(first, ast.Constant) and first.col_offset == 0:
        length = first.end_col_offset
        return f"{float(text[:length]) * ratio:.{digits}g}{text[length:]}"
    return f"{ratio:.{digits}g}*({text})"
