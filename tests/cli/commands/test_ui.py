"""shufflevr-ui, and what its links show in a real browser."""

import re
import shutil
import signal
import socket

import psutil
import pytest
from helpers import SERIAL, UNTRACKED, finish, free_port, program, sends_signals, wait_for

from shufflevr.cli.tracking.catch_up import latest_page
from shufflevr.cli.tracking.store import find_store
from shufflevr.cli.tracking.tracker import Tracker

pytestmark = pytest.mark.slow

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def visit():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)

        def visit(link):
            page = browser.new_context().new_page()  # a fresh profile
            page.set_default_timeout(90_000)
            page.goto(link)
            return page

        yield visit
        browser.close()


@sends_signals
def test_the_links_show_a_figure_and_curves_with_no_click(shell, visit):
    shell.ok("-m", "algo=rr_svrg,saga", "lr=0.01", "epochs=5", SERIAL, UNTRACKED)
    process = shell.start(command=[program("shufflevr-ui")], download=None)
    assert process.stdout.readline().startswith("Uploaded 2 run(s)")
    link = process.stdout.readline().strip()
    address = re.match(r"http://127\.0\.0\.1:\d+/", link)[0]
    figure = visit(link).frame_locator("iframe").locator("img").first
    figure.wait_for()
    assert figure.evaluate("image => image.decode().then(() => image.naturalWidth)") > 500

    (note,) = filter(None, (run.data.tags.get("mlflow.note.content") for run in shell.mlflow()[1]))
    assert "| RR_SAGA |" in note
    page = visit(address + re.search(r"Compare[^(]*\((.*?)\)", note)[1])
    page.locator(".scatterlayer .trace path.js-line").nth(1).wait_for(state="attached")

    shell.ok("lr=0.01", "epochs=5")
    tracker = Tracker(find_store(None, "shufflevr", shell.folder))
    tracker.connect()
    page = visit(address + latest_page(tracker, shell.folder))
    page.locator(".scatterlayer .trace path.js-line").first.wait_for()

    family = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    finish(process)
    assert 0 < len(family) <= 3 and not any(member.is_running() for member in family)


def test_an_empty_folder_is_named(shell):
    output = shell.run(command=[program("shufflevr-ui")], download=None, status=1)
    assert "holds no run" in output and not list(shell.folder.iterdir())


def test_plain_mlflow_ui_shows_the_runs(shell):
    shell.ok("lr=0.01", "epochs=2")
    command, port = [program("mlflow"), "ui"], free_port()
    settings = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    shell.start(f"--port={port}", "--workers=1", command=command, download=None, env=settings)

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(answers)
    client, (run,) = shell.mlflow(f"http://127.0.0.1:{port}")
    assert "loss" in run.data.metrics and len(client.list_artifacts(run.info.run_id)) == 4
