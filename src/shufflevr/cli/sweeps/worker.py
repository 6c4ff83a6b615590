"""What one Hydra job of a sweep does. A requeued job passes over the runs that it has done."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.schema import RunConfig
from shufflevr.cli.sweeps.bundles import Assignment
from shufflevr.cli.sweeps.lease import POLL_SECONDS, Lease
from shufflevr.runs import on_disk
from shufflevr.runs.recorder import Job, Recorder, is_preemption
from shufflevr.support.storage.files import remove


def work(config: RunConfig, assignment: Assignment, builder: JobBuilder) -> None:
    folder = Path(assignment.folder)
    lease = Lease(folder, assignment.lease)
    if lease.revoked():  # the sweep ended while this job was waiting to start
        return
    with suppress(KeyboardInterrupt), _until_revoked(lease):
        for bundle in assignment.bundles:
            jobs = {}
            for name, lr, seed in bundle:
                own = config.model_copy(update=assignment.keys | {"lr": lr, "seed": seed})
                job = builder.prepare(own, in_sweep=True)
                if not on_disk.reusable(folder / name, job.record, builder.base, assignment.since):
                    on_disk.write_config(folder / name, own.saved())
                    jobs[folder / name] = job.timed_alone() if assignment.alone else job
            if jobs:
                run_bundle(jobs, builder)


def run_bundle(jobs: dict[Path, Job], builder: JobBuilder) -> None:
    """Run some jobs together. One that fails is stored as failed, and the sweep goes on."""
    for folder in jobs:
        remove(folder / on_disk.RESULT)
    try:
        Recorder(jobs, builder.searches).execute()
    except Exception as error:
        if is_preemption(error) or not all((folder / on_disk.RESULT).exists() for folder in jobs):
            raise


@contextmanager
def _until_revoked(lease: Lease) -> Iterator[None]:
    over = threading.Event()

    def interrupt(*_: object) -> None:
        # Ctrl-C may arrive both from the terminal and through the lease.
        if not over.is_set():
            over.set()
            lease.revoke()
            raise KeyboardInterrupt

    def relay() -> None:
        while not over.wait(POLL_SECONDS):
            if lease.revoked():
                _thread.interrupt_main()

    previous = signal.signal(signal.SIGINT, interrupt)
    watcher = threading.Thread(target=relay, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, previous)
