"""No password, token or home folder reaches a file, a store or the terminal."""

import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from helpers import SERIAL, UNTRACKED, Shell, content, free_port, program, write_method

from shufflevr.support.terminal.redact import anonymous, redact

PASSWORD, TOKEN, AUTHOR = "hunter2pw", "t0k3nvalue", "ada_lovelace"
URL = f"http://me:{PASSWORD}@127.0.0.1:9/sets?access_token={TOKEN}"
METHOD = f"""
import local_settings
class Mine(shufflevr.methods.GradientDescent):
    def __init__(self, source, table):
        assert source == {URL!r}
        open(table).close()

    def epoch(self, problem, w, order, lr):
        if lr > 1:
            raise OSError("cannot reach " + {URL!r})
        return super().epoch(problem, w, order, lr)
"""


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://me:p/w?x@host/a", "https://***"),
        ("https://h/a?v=1&sig=a%3D=&bare#part", "https://h/a?v=***&sig=***&***"),
        ("http://h:80/p?mail=a@b&token=T", "http://***&token=***"),
        ("postgresql:///db?password=x", "postgresql:///db?password=***"),
        ("(with url: /sets/w8a?key=T).", "(with url: /sets/w8a?key=***)."),
        ("a=http://u:p@h,http://v:q@i", "a=http://***@h,http://***@i"),
        ("{uri: http://h?t=1, b: 2}", "{uri: http://h?t=***, b: 2}"),
        ("http://h/a?t=ab'cd", "http://h/a?t=***"),
        ("http://127.0.0.1:5000/data/a@v1.csv", None),
        ("sqlite:////a/what?.db", None),
        ("file:///home/a@b/c", None),
        ("https://example.org/@name", None),
        ("http://127.0.0.1:5000/#/experiments/1?searchFilter=x", None),
        ("Is a/b better? token=1", None),
    ],
)
def test_what_is_hidden(text, shown):
    assert redact(text) == (shown or text) == redact(redact(text))


def test_only_the_home_folder_itself_becomes_a_tilde(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    paths = [f"{tmp_path}/a", f"in {tmp_path}.", f"{tmp_path}2/a"]
    assert anonymous({"k": paths}) == {"k": ["~/a", "in ~.", paths[2]]}


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / AUTHOR / "project"
    (own := folder / "own").mkdir(parents=True)
    write_method(own, "mine", METHOD)
    keys = f"source: {URL}\ntable: {folder / 'data'}\n"
    (own / "algo/mine.yaml").write_text(f"_target_: mine.Mine\n{keys}")
    (own / "local_settings.py").write_text(f"KEY = '{PASSWORD}'")
    (folder / ".gitignore").write_text("local_settings.py")
    (folder / "data").write_text("1 1:1\n-1 1:-2\n")
    (folder / "style.mplstyle").write_text("font.size: 8")
    subprocess.run(["git", "init", "-q"], cwd=folder, check=True)
    shell = Shell(folder)
    shell.env = dict.fromkeys(("HOME", "USERPROFILE"), str(folder.parent))
    shell.keys = (f"--config-dir={own}", "dataset=file", f"dataset.path={folder / 'data'}")
    shell.keys += ("algo=mine", "epochs=2", "compiled=false")
    yield shell
    shell.kill_leftovers()


def leaks(files, *secrets):
    return [name for name, text in files.items() if any(each.encode() in text for each in secrets)]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_no_command_writes_or_prints_a_planted_secret(project):
    planted, folder = content(project.folder), project.folder
    run = partial(project.run, env=project.env)
    dead = f"tracking.uri='http://me:{PASSWORD}@127.0.0.1:{free_port()}/?token={TOKEN}'"
    sweep = ("-m", *project.keys, f"algo.source='{URL}'")
    style, local = f"report.mplstyle={folder / 'style.mplstyle'}", "hydra/launcher=submitit_local"
    script = f"import shufflevr as s; s.Study.load('sweeps/a').save('sweeps/saved')  # {AUTHOR}"
    printed = [
        run(*project.keys, "lr=1", "hydra.run.dir=single"),
        run(*project.keys, "lr=1", dead),
        run(*sweep, "lr=1,2", style, f"hydra.sweep.dir={folder}/sweeps/a", status=1),
        run(*sweep, "lr=0.5", dead, local, "hydra.sweep.dir=sweeps/b"),
        run(
            "-m", *project.keys, "lr=0.4", "hydra/sweeper=basic", local, "hydra.sweep.dir=sweeps/c"
        ),
        run("-m", "dataset=w8a", f"dataset.url='{URL}'", "data_dir=none", status=1),
        run("sweeps/a", command=[program("shufflevr-report")], download=None),
        run("-c", script, command=[sys.executable], download=None),
    ]
    failing = project.start(*project.keys, "lr=2", UNTRACKED, env=project.env)
    printed.append(failing.communicate()[0])
    assert "cannot reach http://***@" in printed[-1] and "Warning: tracking" in printed[1]
    written = dict(
        content(folder.parent).items() - {(f"project/{k}", v) for k, v in planted.items()}
    )
    written = {k: v for k, v in written.items() if "__pycache__" not in k}  # Python's own
    written |= {f"output {k}": text.encode() for k, text in enumerate(printed)}
    assert len(written) > 100 and leaks(written, PASSWORD, TOKEN) == []
    for name in ("a", "b", "c", "saved"):
        files = content(folder / "sweeps" / name)
        assert any(each.endswith("mine.py") for each in files) and leaks(files, AUTHOR) == []
    assert "git ignores it; its checksum is" in (folder / "sweeps/a/report/report.md").read_text()

    again = ("--config-path=single/.hydra", "--config-dir=own", UNTRACKED)
    assert "algo.source was stored without its credentials" in run(*again, status=1)
    assert "finished" in run(*again, f"algo.source='{URL}'")
    assert "1 reused" in run(*sweep, "lr=1", UNTRACKED, "hydra.sweep.dir=sweeps/d")


def test_a_download_keeps_its_token_and_a_stored_run_asks_for_it(shell, data_dir, own_cache):
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=data_dir)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"dataset.url='http://127.0.0.1:{server.server_port}/?access_token={TOKEN}'"
        keys = ("dataset=mushrooms", "data_dir=d", "algo=gd", "lr=1", "epochs=1")
        shell.run("-m", *keys, url, SERIAL, download=None)
        assert asked == [f"/mushrooms?access_token={TOKEN}"]
        assert leaks(content(shell.folder), TOKEN) == []
        (shell.folder / "d/mushrooms").unlink()
        again = (f"--config-path={next(iter(shell.results()))}/.hydra", UNTRACKED)
        assert "without its credentials" in shell.run(*again, download=None, status=1)
        assert "finished" in shell.run(*again, url, download=None)
        server.shutdown()


@pytest.mark.slow
def test_a_script_that_is_edited_while_it_runs_is_not_stored_as_what_ran(tmp_path):
    (tmp_path / "script.py").write_text(
        "import shufflevr as s\n"
        "problem = s.Logistic(*s.load_data('digits'))\n"
        "print('# edited', file=open(__file__, 'a'), flush=True)\n"
        "s.compare(problem, ['gd'], 1, 1, epochs=1).save('saved')\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    assert not list(tmp_path.glob("saved/**/*.py"))
    assert "script.py is left out" in (tmp_path / "saved/report/report.md").read_text()
