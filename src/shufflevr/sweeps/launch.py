"""Have Hydra's launcher empty a queue, while one thread shows progress and another uploads."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import resource_tracker
from pathlib import Path

import joblib
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr.progress import progress_bar
from shufflevr.sweeps.worker import POLL_SECONDS, Queue

_SECONDS_TO_SAVE = 1.5


def is_slurm(config: DictConfig) -> bool:
    return str(config.hydra.launcher._target_).endswith("SlurmLauncher")


def worker_count(config: DictConfig) -> int:
    launcher = config.hydra.launcher
    if is_slurm(config):
        return int(launcher.array_parallelism)
    if str(launcher._target_).endswith("BasicLauncher"):
        return 1
    return int(joblib.effective_n_jobs(launcher.get("n_jobs") or -1))


def _quoted(path: Path) -> str:
    return QuotedString(str(path).replace("${", "\\${"), Quote.single).with_quotes()


@contextmanager
def _new_processes_deaf_to_ctrl_c(launcher: Launcher) -> Iterator[None]:
    """A worker that is still importing would print a traceback. The queue stops it instead.

    Processes inherit this thread's signal mask, and another thread takes the signal for us.
    """
    if type(launcher).__name__ != "JoblibLauncher" or sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # started later, it would clear the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def launch(
    launcher: Launcher, queue: Queue, runs: int, workers: int, on_done: Callable[[str], None] | None
) -> bool:
    """Return whether the queue was emptied; Ctrl-C gives False. `on_done` runs in a thread."""
    over = threading.Event()

    def interrupt(*_: object) -> None:
        if queue.stopped():
            raise KeyboardInterrupt
        queue.stop()

    def watch(background: ThreadPoolExecutor) -> None:
        seen: set[str] = set()
        with progress_bar("Sweep", runs, "run") as bar:
            while not over.wait(POLL_SECONDS) and not queue.stopped():
                fresh = queue.done() - seen
                seen |= fresh
                bar.update(len(fresh))
                for name in sorted(fresh) if on_done else ():
                    background.submit(on_done, name)  # type: ignore[arg-type]
        if not over.wait(_SECONDS_TO_SAVE):
            _thread.interrupt_main()  # a worker that waits in Slurm's queue cannot answer

    job = [
        f"+worker={_quoted(queue.folder)}",
        f"hydra.sweep.dir={_quoted(queue.folder.parents[1])}",
    ]
    background = ThreadPoolExecutor(1, initializer=_yield_to_workers)
    watcher = threading.Thread(target=watch, args=(background,), daemon=True)
    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        watcher.start()
        with _new_processes_deaf_to_ctrl_c(launcher):
            for returned in launcher.launch([job] * workers, initial_job_idx=0):
                _ = returned.return_value  # raises what the worker raised
    except (Exception, KeyboardInterrupt):
        if not queue.stopped():
            raise
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, previous)
        background.shutdown(cancel_futures=True)
    return not queue.stopped()


def _yield_to_workers() -> None:
    """Uploads should barely show in a run's `seconds`. On Linux this lowers one thread only."""
    if sys.platform == "linux":
        os.nice(5)
