"""A file whose removal tells a command's jobs to stop, on whatever machine they run.

Run as a script, this module outlives a command that is killed, and ends its local jobs.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

POLL_SECONDS = 0.1


class Lease:
    def __init__(self, folder: Path, name: str) -> None:
        self.name, self._file = name, folder / f".lease-{name}"

    def grant(self) -> None:
        """Create the lease, and remove any earlier command's, which stops its remaining jobs."""
        for earlier in self._file.parent.glob(".lease-*"):
            earlier.unlink(missing_ok=True)
        self._file.touch()

    def revoke(self) -> None:
        with suppress(OSError):
            self._file.unlink()

    def revoked(self) -> bool:
        return not self._file.exists()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Within the block, stop the workers if this process is killed outright."""
        arguments = [sys.executable, "-P", __file__, str(psutil.Process().pid), str(self._file)]
        silent = subprocess.DEVNULL
        with subprocess.Popen(
            arguments, stdin=silent, stdout=subprocess.PIPE, stderr=silent, start_new_session=True
        ) as guard:
            try:
                assert guard.stdout is not None
                guard.stdout.readline()
                yield
            finally:
                guard.kill()


def _guard(pid: int, lease: Path) -> None:
    command, family = psutil.Process(pid), set()
    print("watching", flush=True)
    with suppress(psutil.Error):
        while command.is_running() and command.status() != psutil.STATUS_ZOMBIE:
            family |= set(command.children(recursive=True))
            time.sleep(POLL_SECONDS)
    lease.unlink(missing_ok=True)
    for member in family - {psutil.Process()}:
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(member.cmdline()):  # it tidies up, and then ends
                member.kill()


if __name__ == "__main__":
    _guard(int(sys.argv[1]), Path(sys.argv[2]))
