"""The words with which tables and figures say how they average over seeds."""

from collections.abc import Iterable, Sequence

from shufflevr.study.grid_positions import grouped
from shufflevr.study.statistics import kind_of_mean

INTERVAL = "95% intervals by Student's t"
COSTS = "Costs are arithmetic means over seeds"
_BANDS = {"interval": "; bands: 95% t intervals", "minmax": "; bands: their range", "none": ""}


def means(metrics: Sequence[str], asked: str, seeds: Iterable[int] = ()) -> str:
    """Say which means are shown. `asked` is report.mean, and `seeds` has each curve's count."""
    counts = set(seeds)
    over = f"over {counts.pop()} seeds" if len(counts) == 1 else "over seeds"
    by_kind = grouped(dict.fromkeys(metrics), lambda metric: kind_of_mean(metric, asked))
    if len(by_kind) == 2:
        return f"Geometric means {over} (arithmetic for {', '.join(by_kind['arithmetic'])})"
    return f"{next(iter(by_kind), 'arithmetic').title()} means {over}"


def of_curves(metrics: Sequence[str], asked: str, band: str | None, seeds: Sequence[int]) -> str:
    """Say how curves and their bands are averaged. With one seed, return an empty text."""
    if max(seeds, default=1) == 1:
        return ""
    return means(metrics, asked, seeds) + _BANDS[band or "interval"]
