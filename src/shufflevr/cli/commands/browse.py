"""The `shufflevr-ui` command."""

import argparse
import os
import sys
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path

from shufflevr.cli.tracking.catch_up import CatchUp, latest_page
from shufflevr.cli.tracking.server import serving
from shufflevr.cli.tracking.store import DEFAULT_DATABASE, find_store
from shufflevr.cli.tracking.tracker import Tracker
from shufflevr.runs import on_disk
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import as_a_command
from shufflevr.support.terminal.redact import redact


def _project(folder: Path) -> Path:
    """Return the folder whose store holds the runs in `folder`."""
    for place in (folder, *folder.parents):
        if (place / DEFAULT_DATABASE).exists():
            return place
        if place.name in ("outputs", "multirun_sweeps"):
            return place.parent
    return folder


def _browse(folder: Path, uri: str | None, experiment: str | None, *, browser: bool) -> None:
    if not folder.is_dir():
        raise InputError(f"There is no folder '{folder}'. Name a project, a sweep or a run.")
    store = find_store(uri, experiment, Path.cwd() if uri else _project(folder))
    is_new = store.database is not None and not store.database.exists()
    if is_new and not on_disk.run_folders(folder):
        raise InputError(f"'{folder}' holds no run and no MLflow store. Run shufflevr there first.")
    tracker = Tracker(store)
    with ExitStack() as stack:
        if is_new:  # or the server and we would both create it
            tracker.connect()
        own = not store.uri.startswith(("http", "databricks"))
        server = stack.enter_context(serving(store, folder)) if own else None
        tracker.connect()
        if not tracker.working:
            raise InputError("The store cannot be opened. Mend what the warning above names.")
        if count := CatchUp(tracker).upload(folder):
            print(f"Uploaded {count} run(s) that the store lacked.", flush=True)
        page = latest_page(tracker, folder)
        if server:
            server.wait_until_ready()
        link = server.address + page if server else store.link(page)
        print(link, flush=True)
        if browser and _has_a_screen():
            webbrowser.open(link)
        if server:
            with suppress(KeyboardInterrupt):
                print("Press Ctrl-C to stop.", flush=True)
                server.wait()


def _has_a_screen() -> bool:
    """Without one, Python would open a text browser, which cannot show the UI."""
    signs = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform != "linux" or any(os.environ.get(sign) for sign in signs)


@as_a_command()
def main() -> None:
    parser = argparse.ArgumentParser(
        prog="shufflevr-ui",
        description="Upload the runs that the store lacks, and open MLflow's UI on the latest.",
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(), help="a project, sweep or run"
    )
    parser.add_argument("--uri", help="the store, as in tracking.uri")
    parser.add_argument("--experiment", help="as in tracking.experiment")
    parser.add_argument("--no-browser", action="store_true", help="only print the link")
    options = parser.parse_args()
    folder = options.folder.expanduser().resolve()
    try:
        _browse(folder, options.uri, options.experiment, browser=not options.no_browser)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {redact(error)}")
