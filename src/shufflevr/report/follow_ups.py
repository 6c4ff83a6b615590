"""What a study runs once its grid is done: steps past an edge, and the best settings again."""

import ast
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from shufflevr.report.panels import Panel, Series
from shufflevr.runs.record import StoredRun

FOLLOW_UP_KEYS = ("widen", "rerun_best", "rerun_epochs", "rerun_seeds")
_FINE_GRID = 1.05  # below this ratio, three digits would not tell two steps apart

Variation = tuple[StoredRun, dict[str, Any]]  # a run, and the keys to change in it


def wider_steps(panels: Sequence[Panel]) -> Iterator[Variation]:
    """Go one step past each edge at which a best step lies. A step that diverges is never best."""
    for series in _with_a_winner(panels):
        steps = series.steps
        if not series.best_at_edge:
            continue
        edge, inner = (steps[0], steps[1]) if series.winner is steps[0] else (steps[-1], steps[-2])
        typed = edge.lr if edge.config["lr"] in ("auto", "theory") else edge.config["lr"]
        if edge.lr != inner.lr:
            yield from ((run, {"lr": _scaled(typed, edge.lr / inner.lr)}) for run in edge.runs)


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


def rerun_changes(arithmetic: str | None, epochs: int | None) -> dict[str, Any]:
    changes: dict[str, Any] = {"arithmetic": arithmetic} if arithmetic else {}
    if epochs is not None:
        changes |= {"epochs": epochs, "max_passes": None}
    return changes


def reruns(
    panels: Sequence[Panel], changes: dict[str, Any], seed_count: int | None
) -> Iterator[Variation]:
    """Each winner keeps the seeds that it has, and gets the lowest others that it needs."""
    for series in _with_a_winner(panels):
        assert series.winner is not None
        own = [run.config["seed"] for run in series.winner.runs]
        seeds = itertools.chain(own, (seed for seed in itertools.count() if seed not in own))
        for seed in itertools.islice(seeds, seed_count or len(own)):
            yield series.winner.runs[0], changes | {"seed": seed}


def _with_a_winner(panels: Sequence[Panel]) -> list[Series]:
    return [series for panel in panels for series in panel.series if series.winner]
