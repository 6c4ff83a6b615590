"""Full disks, damaged caches and signals lose nothing and leave nothing false behind."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ON_WINDOWS, ROOT, UNTRACKED, arrays, finish, load, sends_signals, wait_for

from shufflevr.runs.on_disk import read_run

SVM = "1 1:0.5 3:-1.25\n-1 2:2.5\n"


def test_the_cache_follows_the_content(tmp_path, own_cache):
    path = tmp_path / "data"
    path.write_text(SVM)
    load(path)
    before = path.stat()
    path.write_text(SVM.replace("0.5", "0.7"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert arrays(load(path).train)[0][0, 0] == 0.7


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:-1] + b"\x55",
        lambda b: b.replace(b'"d": 3', b'"d": 2'),
    ],
    ids=["cut", "emptied", "one byte", "facts"],
)
def test_a_damaged_cache_file_is_built_again(damage, tmp_path, own_cache):
    (tmp_path / "data").write_text(SVM)
    expected = arrays(load(tmp_path / "data").train)
    files = list(own_cache.glob("data/*/*"))
    assert len(files) >= 4
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(damage(whole))
        assert all(map(np.array_equal, arrays(load(tmp_path / "data").train), expected))
        assert file.read_bytes() == whole


def test_parallel_loads_build_one_entry_over_a_killed_build(tmp_path, own_cache):
    (tmp_path / "data").write_text(SVM * 2000)
    load(tmp_path / "data")
    (entry,) = own_cache.glob("data/*/")
    entry.rename(entry.with_suffix(".part"))
    with ThreadPoolExecutor(4) as pool:
        assert len({found.digest for found in pool.map(load, [tmp_path / "data"] * 4)}) == 1
    assert list(own_cache.glob("data/*/")) == [entry]


def test_an_unwritable_cache_gives_a_warning_and_the_same_data(tmp_path, monkeypatch, warned):
    (tmp_path / "data").write_text(SVM)
    expected = load(tmp_path / "data").digest
    monkeypatch.setenv("SHUFFLEVR_CACHE", str(tmp_path / "data" / "inside a file"))
    assert load(tmp_path / "data").digest == expected
    assert "SHUFFLEVR_CACHE" in warned()


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_that_is_trusted(shell, own_cache):
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of files")

    def fail_large_writes():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    output = shell.run("lr=0.01", "epochs=2000", UNTRACKED, status=1, preexec_fn=fail_large_writes)
    assert "keeps its data in memory" in output and "free space" in output
    assert not shell.results()
    for saved in shell.folder.rglob("metrics.csv"):  # on a slow machine, while it still fitted
        assert read_run(saved.parent).status == "interrupted"
    assert not list(own_cache.glob("data/*/")) and not list(shell.folder.rglob("*.part*"))


@sends_signals
def test_ctrl_c_during_the_imports_prints_no_traceback(shell):
    (shell.folder / "numba.py").write_text("import time\nopen('importing', 'w')\ntime.sleep(200)\n")
    process = shell.start(env={"PYTHONPATH": str(shell.folder)})
    wait_for((shell.folder / "importing").exists)
    process.send_signal(signal.SIGINT)
    assert finish(process, -signal.SIGINT) == ""


@pytest.mark.slow
@sends_signals
def test_ctrl_c_keeps_the_epochs_done(shell):
    (shell.folder / "algo").mkdir()
    (shell.folder / "algo/marked.yaml").write_text("_target_: marked.Marked\n")
    (shell.folder / "marked.py").write_text(
        (ROOT / "examples/heavy_ball.py").read_text()
        + "class Marked(HeavyBallSvrg):\n"
        + "    def epoch(self, *arguments):\n"
        + "        print(end='.', file=open('epochs', 'a'), flush=True)\n"
        + "        return super().epoch(*arguments)\n"
    )
    process = shell.start("--config-dir=.", "algo=marked", "lr=0.01", "epochs=1000000")
    marks = shell.folder / "epochs"
    wait_for(lambda: marks.exists() and len(marks.read_text()) > 3)
    process.send_signal(signal.SIGINT)
    assert "interrupted after" in finish(process, 130)
    run = read_run(*shell.results())
    assert run.status == "interrupted" and run.record.epochs >= 3
    assert list(run.history["epoch"]) == list(range(run.record.epochs + 1))
    assert np.load(run.folder / "weights.npy").any()
    client, (tracked,) = shell.mlflow()
    assert tracked.info.status == "KILLED"
    assert len(client.get_metric_history(tracked.info.run_id, "loss")) == len(run.history["epoch"])


def test_the_cache_drops_what_has_gone_unused_longest(tmp_path, own_cache, monkeypatch):
    def use(k):
        (tmp_path / f"{k}").write_text(SVM.replace("0.5", f"{k}.5") * 2000)
        return load(tmp_path / f"{k}")

    def entries():
        return set(own_cache.glob("data/*/"))

    (stale := own_cache / "kernels/0123456789abcdef").mkdir(parents=True)
    (users := own_cache / "kernels/my own").mkdir()
    (stale / "kernel").write_bytes(bytes(100_000))
    mapped = use(0)
    (first,) = entries()
    size = sum(file.stat().st_size for file in first.iterdir())
    monkeypatch.setenv("SHUFFLEVR_CACHE_GB", str(2.1 * size / 1e9))
    use(1)
    (second,) = entries() - {first}
    assert not stale.exists() and users.exists()
    use(0)
    use(2)
    assert first.exists() and not second.exists() and len(entries()) == 2
    with ThreadPoolExecutor(4) as pool:
        found = [arrays(data.train)[0][0, 0] for data in pool.map(use, range(3, 15))]
    assert found == [k + 0.5 for k in range(3, 15)]
    assert arrays(mapped.train)[0][0, 0] == 0.5
    if not ON_WINDOWS:  # there, an entry stays for as long as it is mapped
        assert len(entries()) <= 4 and not first.exists()
