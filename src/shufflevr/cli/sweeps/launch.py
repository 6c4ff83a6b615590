"""Hand jobs to Hydra's launcher, while one thread shows progress and another uploads."""

import _thread
import glob
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from multiprocessing.pool import ThreadPool
from pathlib import Path

import joblib
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, read_write

from shufflevr.cli.sweeps.lease import POLL_SECONDS, Lease
from shufflevr.runs.on_disk import RESULT, RUNNING
from shufflevr.runs.recorder import is_preemption
from shufflevr.support.arrays import chunks
from shufflevr.support.terminal.progress import progress_bar

_SECONDS_TO_SAVE = 1.5
_SECONDS_BETWEEN_CLOCKS = 60.0  # of this machine and of a file server
_SECONDS_BETWEEN_LIVE_UPLOADS = 10.0


class LauncherInfo:
    """What the launcher's config says about where jobs run."""

    def __init__(self, config: DictConfig, *, uses_a_gpu: bool = False) -> None:
        launcher = config.hydra.launcher
        self.kind = str(launcher._target_).rpartition(".")[2]
        self.is_slurm = self.kind == "SlurmLauncher"
        if self.is_slurm:
            self.submitit_folder = str(launcher.submitit_folder)
            self.workers = int(launcher.array_parallelism)
        elif self.kind == "BasicLauncher":
            self.workers = 1
        elif uses_a_gpu and (launcher.get("n_jobs") or -1) < 0:  # each would hold all the data
            self.workers = 1
            if "n_jobs" in launcher:
                with read_write(launcher):
                    launcher.n_jobs = 1
        else:
            self.workers = int(joblib.effective_n_jobs(launcher.get("n_jobs") or -1))
        keeps_processes = self.kind in ("BasicLauncher", "JoblibLauncher")
        self.in_this_process = keeps_processes and self.workers == 1
        # A job should take far longer than it takes to start.
        self.job_seconds = 2.0 if keeps_processes else 30.0


@contextmanager
def _new_processes_deaf_to_ctrl_c() -> Iterator[None]:
    """A worker that is still importing would print a traceback. The lease stops it instead.

    Processes inherit this thread's signal mask, and another thread takes the signal for us.
    """
    resource_tracker.ensure_running()  # started later, it would clear the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _stamp(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return None


class Launch:
    """`on_news` is called in a thread, with the folder of a run that has ended or is going on."""

    def __init__(
        self,
        launcher_info: LauncherInfo,
        lease: Lease,
        folders: list[Path],
        on_news: Callable[[Path], None],
    ) -> None:
        self._launcher_info, self._lease, self._on_news = launcher_info, lease, on_news
        self._waiting = {folder: _stamp(folder / RESULT) for folder in folders}
        self._over = threading.Event()
        self._uploads = ThreadPoolExecutor(1, initializer=_yield_to_workers)

    def run(
        self, launcher: Launcher, jobs: list[list[str]], first_number: int, *, in_turn: bool
    ) -> None:
        """Raise KeyboardInterrupt if the jobs were stopped."""
        launcher_info = self._launcher_info
        watcher = threading.Thread(target=self._watch, daemon=True)
        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, self._interrupt))
            watcher.start()
            try:
                if not launcher_info.is_slurm and not launcher_info.in_this_process:
                    stack.enter_context(self._lease.guarded())
                if (
                    launcher_info.kind == "JoblibLauncher"
                    and launcher_info.workers > 1
                    and sys.platform != "win32"
                ):
                    stack.enter_context(_new_processes_deaf_to_ctrl_c())
                self._launch(launcher, jobs, first_number, in_turn)
            except (Exception, KeyboardInterrupt):
                if not self._lease.revoked():
                    raise
            finally:
                self._over.set()
                watcher.join()
                self._uploads.shutdown(cancel_futures=True)
        if self._lease.revoked():
            raise KeyboardInterrupt

    def in_the_background(self, function: Callable[..., object], *arguments: object) -> None:
        """Queue a call in the thread that uploads. It is dropped if the jobs end first."""
        self._uploads.submit(function, *arguments)

    def _launch(
        self, launcher: Launcher, jobs: list[list[str]], first_number: int, in_turn: bool
    ) -> None:
        def launch(part: slice) -> None:
            if self._lease.revoked():
                return
            started = time.time()
            try:
                for returned in launcher.launch(jobs[part], first_number + part.start):
                    _ = returned.return_value  # raises what the job raised
            except Exception as error:
                if self._launcher_info.is_slurm and is_preemption(error):
                    _wait_for_slurm(self._launcher_info.submitit_folder, started)
                # A job that was stopped leaves its runs pending. One that crashed must be seen.
                if not is_preemption(error) or type(error).__name__ != "UncompletedJobError":
                    raise

        is_local = self._launcher_info.kind == "LocalLauncher"
        parts = chunks(len(jobs), entries=1 if in_turn or is_local else len(jobs))
        if in_turn or not is_local:
            for part in parts:
                launch(part)
            return
        # Submitit would start all its jobs at once, and stop waiting at the first that is killed.
        with ThreadPool(self._launcher_info.workers) as threads:
            launched = threads.map_async(launch, parts, chunksize=1)
            while not launched.ready():
                launched.wait(POLL_SECONDS)
            launched.get()

    def _interrupt(self, *_: object) -> None:
        if self._lease.revoked():
            raise KeyboardInterrupt
        self._lease.revoke()

    def _watch(self) -> None:
        next_live = time.monotonic() + _SECONDS_BETWEEN_LIVE_UPLOADS
        with progress_bar("Sweep", len(self._waiting), "run") as bar:
            while not self._lease.revoked():
                if self._over.wait(POLL_SECONDS + 1e-3 * len(self._waiting)):
                    break
                news = [
                    f for f, old in self._waiting.items() if _stamp(f / RESULT) not in (old, None)
                ]
                for folder in news:
                    del self._waiting[folder]
                bar.update(len(news))
                if time.monotonic() > next_live:
                    next_live = time.monotonic() + _SECONDS_BETWEEN_LIVE_UPLOADS
                    news += [folder for folder in self._waiting if (folder / RUNNING).exists()]
                # In this interpreter, uploads would slow the runs' clock.
                if not self._launcher_info.in_this_process:
                    for folder in news:
                        self._uploads.submit(self._on_news, folder)
        if not self._over.wait(_SECONDS_TO_SAVE):
            _thread.interrupt_main()  # a job that waits in a queue cannot answer


def _wait_for_slurm(folder: str, since: float) -> None:
    """The launcher returns at the first job of an array that fails, while the others go on."""
    from submitit import SlurmJob

    pattern = re.sub(r"%\w", "*", f"{glob.escape(folder)}/*_submitted.pkl")
    for file in map(Path, glob.glob(pattern)):  # noqa: PTH207
        if file.stat().st_mtime >= since - _SECONDS_BETWEEN_CLOCKS:
            SlurmJob(folder, file.name.removesuffix("_submitted.pkl")).wait()


def _yield_to_workers() -> None:
    """Uploads should barely show in a run's `seconds`. On Linux this lowers one thread only."""
    if sys.platform == "linux":
        os.nice(5)
