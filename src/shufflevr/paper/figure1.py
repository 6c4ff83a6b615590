"""A verdict on each empirical claim that the paper makes about its Figure 1."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from shufflevr.report.tables import markdown_table, shown
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Setting
from shufflevr.study.statistics import (
    ROUNDING_FLOOR,
    UNDERFLOW,
    Interval,
    decades,
    geometric_interval,
    interval,
    residual_floor,
)

HOLDS, FAILS = "holds", "does not hold"
NOISE, ROUNDING = "cannot be told from noise", "cannot be told from rounding"
ADJUSTED, SARAH, SVRG = "Adj_RR_SARAH", "RR_SARAH", "RR_SVRG"
GRADIENT, RESIDUAL = "grad_norm_sq", "loss_residual"
_SIMILAR = 1.0  # decades
_NARROW = 0.05  # of the plotted range
_LAST = 40

Verdict = tuple[str, str]


def _side(gap: Interval) -> int:
    """Return +1 or -1 if the whole interval lies above or below 0, and otherwise 0."""
    if gap.low > 0:
        return 1
    return -1 if gap.high < 0 else 0


class _Comparison:
    """The three methods on one data set, each at its best step."""

    def __init__(self, best: dict[str, Setting]) -> None:
        self.best = best

    def _floor(self, metric: str, *, of_speed: bool) -> float:
        """Literal runs are ranked by their floors too, as a reader of the paper's figure sees them.

        A kernel's floor is its own, and says nothing of the reference implementation.
        """
        setting = self.best[ADJUSTED]
        if setting.is_ideal or (setting.config["arithmetic"] == "literal" and not of_speed):
            return UNDERFLOW
        return ROUNDING_FLOOR if metric == GRADIENT else residual_floor(setting.record.mu or 0)

    def _gap(
        self, other: str, metric: str, epochs: tuple[int, int], *, of_speed: bool = True
    ) -> Interval | None:
        """Return the adjusted method's height above another, or None if both are at the floor.

        Seeds are paired, since with one seed all methods see the same permutations.
        """
        floor, span = self._floor(metric, of_speed=of_speed), slice(epochs[0], epochs[1] + 1)
        ours, theirs = (
            decades(self.best[m].values(metric)[:, span], floor) for m in (ADJUSTED, other)
        )
        at_floor = max(ours.mean(axis=0).max(), theirs.mean(axis=0).max()) <= np.log10(floor) + 1e-9
        return None if at_floor else interval((ours - theirs).mean(axis=1))

    def _evidence(
        self, gaps: dict[str, Interval | None], metric: str, epochs: tuple[int, int]
    ) -> str:
        if any(gaps.values()):
            return "; ".join(
                f"vs {m}: {shown(gap, '+.2f') if gap else 'both at the floor'}"
                for m, gap in gaps.items()
            )
        levels = {
            m: self.best[m].band(metric).mean[epochs[0] : epochs[1] + 1] for m in (ADJUSTED, *gaps)
        }
        return "at the floor: " + ", ".join(
            f"{m} {10 ** decades(v).mean():.0e}" for m, v in levels.items()
        )

    def ordered(
        self, sign: int, others: Sequence[str], metric: str, epochs: tuple[int, int]
    ) -> Verdict:
        """Is the adjusted method above (+1) or below (-1) each of the others?"""
        gaps = {other: self._gap(other, metric, epochs, of_speed=False) for other in others}
        sides = [None if gap is None else _side(gap) for gap in gaps.values()]
        if -sign in sides:
            verdict = FAILS
        elif all(side == sign for side in sides):
            verdict = HOLDS
        else:
            verdict = ROUNDING if None in sides else NOISE
        if verdict in (HOLDS, FAILS) and not any(self._gap(o, metric, epochs) for o in others):
            verdict += ", on the rounding floors"
        return verdict, self._evidence(gaps, metric, epochs)

    def similar(self, metric: str, epochs: tuple[int, int]) -> Verdict:
        gaps = {other: self._gap(other, metric, epochs) for other in (SARAH, SVRG)}
        measured = [gap for gap in gaps.values() if gap]
        if any(gap.low > _SIMILAR or gap.high < -_SIMILAR for gap in measured):
            verdict = FAILS
        elif all(gap.low >= -_SIMILAR and gap.high <= _SIMILAR for gap in measured):
            verdict = HOLDS
        else:
            verdict = NOISE
        return verdict, self._evidence(gaps, metric, epochs)

    def narrow_bands(self) -> Verdict:
        bands = [
            interval(decades(s.values(GRADIENT)[:, 10 : _LAST + 1], UNDERFLOW))
            for s in self.best.values()
        ]
        width = max(float(np.mean(band.high - band.low)) for band in bands)
        span = float(np.ptp([band.mean for band in bands]))
        if np.isnan(width):
            return NOISE, "one seed only"
        verdict = HOLDS if width <= _NARROW * span else FAILS
        evidence = f"widest band {width:.2f} decades on average, in a plot {span:.1f} decades tall"
        return verdict, evidence

    def reaches_floor(self) -> Verdict:
        band = geometric_interval(np.maximum(self.best[ADJUSTED].values(GRADIENT), UNDERFLOW))
        end = Interval(*(values[_LAST] for values in band))
        verdict = FAILS if end.low > ROUNDING_FLOOR else NOISE
        if end.high <= ROUNDING_FLOOR:
            verdict = HOLDS
        return verdict, f"{shown(end)} at epoch {_LAST}"


def _claims(name: str, runs: _Comparison) -> Iterator[tuple[str, Verdict]]:
    both = (SARAH, SVRG)
    yield "The methods end at similar accuracy (epochs 31-40)", runs.similar(GRADIENT, (31, _LAST))
    if name in ("w8a", "fashion_mnist"):
        yield "Adjusted is slower at first (epochs 1-9)", runs.ordered(+1, both, GRADIENT, (1, 9))
        yield (
            "Adjusted is slower where the plot starts (epochs 10-19)",
            runs.ordered(+1, both, GRADIENT, (10, 19)),
        )
        yield (
            "Adjusted has the smallest gradient norm after epoch 20",
            runs.ordered(-1, both, GRADIENT, (21, _LAST)),
        )
    if name == "w8a":
        yield "The bands over seeds are narrow", runs.narrow_bands()
    if name == "ijcnn1":
        yield (
            "Adjusted is comparable throughout (epochs 10-40)",
            runs.similar(GRADIENT, (10, _LAST)),
        )
        yield "Adjusted reaches 1e-26 or below", runs.reaches_floor()
    yield "The residuals are similar (epochs 10-40)", runs.similar(RESIDUAL, (10, _LAST))
    if name == "w8a":
        yield (
            "Adjusted has a lower residual than RR_SARAH (epochs 10-40)",
            runs.ordered(-1, [SARAH], RESIDUAL, (10, _LAST)),
        )
        yield (
            "Adjusted has no lower residual than RR_SVRG (epochs 10-40)",
            runs.ordered(+1, [SVRG], RESIDUAL, (10, _LAST)),
        )


def _comparison(panel: Panel) -> _Comparison | None:
    ours = [s for s in panel.series if s.record.label in (ADJUSTED, SARAH, SVRG)]
    best = {series.record.label: series.best for series in ours if series.best}
    usable = all(
        s.has(RESIDUAL)
        and s.record.mu
        and list(s.values("epoch")[0, : _LAST + 1]) == [*range(_LAST + 1)]
        for s in best.values()
    )
    seeds = {tuple(run.config["seed"] for run in setting.runs) for setting in best.values()}
    return _Comparison(best) if len(best) == len(ours) == 3 and usable and len(seeds) == 1 else None


def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    rows = []
    for panel in panels:
        if (runs := _comparison(panel)) is None:
            needs = (
                f"needs all three methods to converge on the same seeds, with {_LAST} logged epochs"
            )
            rows.append([panel.title, "All", "not tested", needs])
        else:
            claims = _claims(panel.config["dataset"], runs)
            rows += [[panel.title, claim, *verdict] for claim, verdict in claims]
    return [
        "## The paper's claims",
        markdown_table(["Data", "Claim", "Verdict", "Numbers"], rows),
        "A signed number is the adjusted method's height above the other in decades, averaged over "
        "the epochs named, with its 95% interval over paired seeds. Similar means within one "
        "decade, and narrow means under 5% of the plot's height. The rounding floor is 1e-26 for "
        "gradient norms and 1e-26/(2 mu) for residuals. Runs on it count as similar, and are "
        "ranked only in literal arithmetic. Ideal runs have no floor.",
    ]
