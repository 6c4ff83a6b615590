"""A sweep's queue, and the workers that Hydra's launcher starts to empty it.

The queue is a folder, so it works alike for local processes and for Slurm jobs. A worker lives
for many runs, which spares each run the cost of Hydra, of imports and of loading kernels.
"""

import _thread
import os
import signal
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from shufflevr.config.schema import RunConfig, validate
from shufflevr.config.workbench import Workbench
from shufflevr.execute import execute
from shufflevr.runs import RESULT
from shufflevr.storage import read_json, write_json

POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Queue:
    folder: Path

    def fill(self, sweep: Path, bench: Workbench, runs: dict[str, RunConfig]) -> None:
        for name in ("claimed", "done"):
            (self.folder / name).mkdir(parents=True)
        # Workers do not track, so they are not told the URI and any password in it.
        untracked = {"enabled": False, "uri": None, "experiment": "unused"}
        configs = {
            name: config.model_dump(mode="json", by_alias=True) | {"tracking": untracked}
            for name, config in runs.items()
        }
        places = {
            "sweep": str(sweep),
            "base": str(bench.base),
            "imports": [*map(str, bench.imports)],
        }
        write_json(self.folder / "runs.json", {**places, "pid": os.getpid(), "runs": configs})

    def claim(self, name: str) -> bool:
        try:
            (self.folder / "claimed" / name).mkdir()  # atomic on network file systems too
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def mark_done(self, name: str) -> None:
        (self.folder / "done" / name).touch()

    def done(self) -> set[str]:
        return {path.name for path in (self.folder / "done").iterdir()}

    def stop(self) -> None:
        with suppress(OSError):
            (self.folder / "runs.json").unlink()

    def stopped(self) -> bool:
        return not (self.folder / "runs.json").exists()


def work(queue: Queue) -> None:
    try:
        plan = read_json(queue.folder / "runs.json")
    except FileNotFoundError:  # the sweep ended while this job was waiting to start
        return
    finished = threading.Event()

    def interrupt(*_: object) -> None:
        # Ctrl-C may arrive both from the terminal and through the queue.
        if not finished.is_set():
            finished.set()
            queue.stop()
            raise KeyboardInterrupt

    in_sweeper = os.getpid() == plan["pid"]
    previous = signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=_relay_stop, args=(queue, finished), daemon=True).start()
    if os.getppid() == plan["pid"]:
        threading.Thread(target=_die_with_parent, args=(plan["pid"],), daemon=True).start()
    try:
        bench = Workbench(Path(plan["base"]), [*map(Path, plan["imports"])])
        for name, config in plan["runs"].items():
            if queue.claim(name):
                _run(validate(config), bench, Path(plan["sweep"]) / name)
                queue.mark_done(name)
    except KeyboardInterrupt:
        pass
    finally:
        finished.set()
        if in_sweeper:
            signal.signal(signal.SIGINT, previous)


def _run(config: RunConfig, bench: Workbench, folder: Path) -> None:
    (folder / RESULT).unlink(missing_ok=True)
    job = bench.prepare(config)
    try:
        execute(job, bench, folder, progress=False)
    except Exception:
        if not (folder / RESULT).exists():  # otherwise it is stored as failed, and the rest go on
            raise


def _relay_stop(queue: Queue, finished: threading.Event) -> None:
    while not finished.wait(POLL_SECONDS):
        if queue.stopped():
            _thread.interrupt_main()


def _die_with_parent(parent: int) -> None:
    """After kill -9 of the sweep, its workers would go on using every core."""
    while os.getppid() == parent:
        time.sleep(POLL_SECONDS)
    os._exit(1)
