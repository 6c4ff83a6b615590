"""Timing, memory and tables, shared by the benchmark's parts."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from shufflevr.report.tables import markdown_table

Key = TypeVar("Key")


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def best_times(measures: dict[Key, Callable[[], float]], rounds: int) -> dict[Key, float]:
    """Take the measures in turn, round after round, and return each one's least time.

    Other work on the machine only ever adds time, so a slow spell then favours neither side.
    """
    samples = [{key: measure() for key, measure in measures.items()} for _ in range(rounds)]
    return {key: min(sample[key] for sample in samples) for key in measures}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def status_bytes(field: str, pid: int | str = "self") -> int:
    """Read a memory figure of a process. Linux only."""
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def peak_growth(action: Callable[[], object]) -> int:
    """Return how far resident memory rises while `action` runs."""
    Path("/proc/self/clear_refs").write_text("5")
    before = status_bytes("VmRSS")
    action()
    return status_bytes("VmHWM") - before


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n{markdown_table(header, rows)}", flush=True)


def show_columns(title: str, columns: dict[str, dict[str, str]]) -> None:
    keys = next(iter(columns.values()))
    show(title, ["", *columns], ([key, *(c[key] for c in columns.values())] for key in keys))
