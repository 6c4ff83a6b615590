"""Other systems, as far as Linux can imitate them."""

import os
import socket
import subprocess
import sys
import threading
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import UNTRACKED, load, program, write_method

import shufflevr
from shufflevr.cli.tracking.relocation import local_path
from shufflevr.jit.kernels import jit
from shufflevr.runs import on_disk
from shufflevr.runs.record import Record, StoredRun
from shufflevr.support.machine import memory, processes
from shufflevr.support.machine.shell import command_line

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def like_windows(monkeypatch, busy_files):
    """Refuse to delete, replace or move a file that is busy, or a folder that holds one."""

    def refusing(call):
        def refuse(*paths, **keys):
            if any(Path(file).is_relative_to(path) for path in paths for file in busy_files()):
                raise PermissionError(13, "The file is being used by another process")
            return call(*paths, **keys)

        return refuse

    for name in ("unlink", "rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


@on_linux
@pytest.mark.parametrize("keys", [{}, {"test_fraction": 0.5, "intercept": True}])
def test_data_is_cached_where_mapped_files_stay_put(keys, own_cache, monkeypatch, warned):
    def mapped():
        return [
            line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()
        ]

    like_windows(monkeypatch, mapped)
    load(name="synthetic", n=20, d=3, seed=0, **keys)
    assert warned() == ""
    (entry,) = own_cache.glob("data/*/")
    assert {file.suffix for file in entry.iterdir()} == {".npy", ".json"}


@pytest.mark.parametrize("name", [on_disk.METRICS, on_disk.RUNNING])
def test_a_run_is_saved_once_its_reader_lets_go(name, tmp_path, monkeypatch):
    history, being_read = {"epoch": np.arange(2)}, [tmp_path / name]
    run = StoredRun(tmp_path, Record(label="A", config={}), history, np.zeros(1))
    on_disk.write_progress(run)
    like_windows(monkeypatch, lambda: list(being_read))
    threading.Timer(0.1, being_read.clear).start()
    on_disk.write_run(run)
    assert (tmp_path / on_disk.RESULT).exists() and not (tmp_path / on_disk.RUNNING).exists()


def test_a_dead_run_is_known_after_the_laptop_changed_its_name(monkeypatch, tmp_path):
    alive = processes.this_process()
    dead = alive.rpartition(" ")[0] + " -9"
    as_stored_by_a_release = f"{socket.gethostname()} {os.getpid()} -9"
    assert processes.has_ended(as_stored_by_a_release)
    monkeypatch.setattr(socket, "gethostname", lambda: "cafe-wifi-17")
    assert processes.has_ended(dead) and not processes.has_ended(alive)
    monkeypatch.setattr(processes, "_machine_id", lambda: "another node")
    assert not processes.has_ended(dead)


def test_a_network_share_keeps_its_host():
    assert local_path("file://lab/share/a%20b").as_posix() == "//lab/share/a b"


def test_commands_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    words = [r"C:\bin\ui", "--uri", "sqlite:///C:/My Work/x.db", "seed=range(3)"]
    assert command_line(words) == r'C:\bin\ui --uri "sqlite:///C:/My Work/x.db" "seed=range(3)"'


@pytest.mark.parametrize("controller", ["", "memory"], ids=["version 2", "version 1"])
def test_a_control_groups_limit_counts_unless_overridden(controller, tmp_path, monkeypatch):
    (job := tmp_path / controller / "job").mkdir(parents=True)
    (tmp_path / "member").write_text(f"3:cpu:/\n0:{controller}:/job/step\n")
    limit, use, freeable = memory._CGROUP_NAMES[controller]
    for name, text in {limit: "900\n", use: "500\n", "memory.stat": f"{freeable} 100\n"}.items():
        (job / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "member")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory() == 500
    with pytest.raises(shufflevr.InputError, match="SHUFFLEVR_MEMORY_GB"):
        memory.require_memory(1000, "This", "Use less.")
    monkeypatch.setenv("SHUFFLEVR_MEMORY_GB", "2")
    assert memory.available_memory() == 2e9


def test_a_kernel_is_loaded_from_disk_and_a_failure_is_told(tmp_path, monkeypatch, warned):
    def double(x):
        return 2 * x

    def loads():
        dispatcher = jit.kernel(double)
        assert dispatcher(2) == 4
        return sum(dispatcher.stats.cache_hits.values())

    jit.config.reload_config()  # an earlier test may have moved the cache
    monkeypatch.setenv("SHUFFLEVR_CACHE", str(tmp_path))
    assert (loads(), loads(), warned()) == (0, 1, "")
    monkeypatch.delattr(numba.core.caching.Cache, "_load_overload")  # as a later Numba might
    assert loads() == 0 and "kernels failed (AttributeError)" in warned()


@pytest.mark.slow
def test_an_odd_folder_and_a_windows_code_page(shell):
    (folder := shell.folder / "\u0141ukasz 50% \xe9").mkdir()
    shell.folder = folder
    output = shell.run("lr=0.01", "epochs=1", env={"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert "\\u0141ukasz" in output
    assert list(folder.parent.iterdir()) == [folder]
    client, (run,) = shell.mlflow(f"sqlite:///{str(folder).replace('%', '%25')}/outputs/mlflow.db")
    assert run.info.status == "FINISHED" and "loss" in run.data.metrics
    assert len(client.list_artifacts(run.info.run_id)) == 4


@pytest.mark.slow
def test_pytorch_takes_one_thread(shell):
    pytest.importorskip("torch")
    source = """
import sys
class Mine(shufflevr.methods.Sgd):
    def diagnostics(self, problem, w):
        return {"threads": sys.modules["torch"].get_num_threads()}
"""
    write_method(shell.folder, "counting", source)
    keys = ("problem=torch", "batch=500", "lr=0.1", "epochs=1", UNTRACKED)
    shell.run(
        "--config-dir=.",
        "algo=counting",
        *keys,
        env={"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"},
    )
    assert set(shell.last_run().history["threads"]) == {1}


def test_the_version_is_ours():
    command = [program("shufflevr"), "--version"]
    assert subprocess.check_output(command, text=True) == f"shufflevr {version('shufflevr')}\n"
