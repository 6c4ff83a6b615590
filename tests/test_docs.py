"""The manual's commands and examples run."""

import importlib.util
import inspect
import re
import shlex
import shutil
import signal
import sys
import textwrap
import warnings
from contextlib import chdir
from unittest import mock

import pytest
from helpers import ROOT, SERIAL, UNTRACKED, finish, program, sends_signals

import shufflevr
from shufflevr.cli.commands import rebuild

# Seconds and last digits depend on the machine.
VARYING = r"[\d.]+ s$|(?<=\.\d{12})\d+|loss_residual \S+|[\d.]+e-[23]\d *"
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The named experiments take minutes, so each is narrowed as a user would narrow it.
NARROWED = {
    "quick": "seed=0,1 epochs=3",
    "figure1": "dataset=w8a lr=0.01 seed=0,1",
    "scaling": "dataset.n=5000,10000 seed=0",
    "batch_size": "dataset.n=10000 mode.m=16,64 epochs=30 seed=0,1",
    "samplers": "dataset=digits lr=0.3,0.01 epochs=2 seed=0",
    "nonconvex": "lr=0.001 epochs=1 seed=0 algo=adj_sarah",
    "stability": "problem.lam=0.01,0.1 lr=0.25,0.01 epochs=5 seed=0",
    "table1": "dataset=digits algo=gd,rr_svrg lr=0.001 epochs=2 seed=0",
    "deep": "dataset=digits mode.m=512 algo=adj_sarah,adam lr=0.01 epochs=1",
    "condition": "dataset=digits problem.lam=0.1,0.01 max_passes=9 widen=0 seed=0",
    "best_step": "dataset=digits epochs=2 widen=0 seed=0",
    "inexact_cost": "dataset.n=600,900 mode.m=64,512 epochs=3 widen=0 seed=0",
    "estimator_error": "epochs=2 seed=0",
    "orders": "max_passes=2 lr=0.01 seed=0 widen=0",
    "nonnegative_pca": "max_passes=3 lr=0.01 seed=0",
    "resampling": "dataset=digits max_passes=3 widen=0 seed=0 lr=0.01/L",
    "inside": "inner_every=20 seed=0 epochs=1",
    "rates": "epochs=2,4 seed=0,1",
    "solvers": "dataset=digits max_passes=3 widen=0 seed=0 lr=0.01/L",
    "study": "dataset=digits lr=1/L epochs=2 seed=0",
}
# The warnings that a page's text explains. Those of a narrowed experiment are not checked.
EXPLAINED = {
    "README.md": ".* diverged at lr=",
    "sweeps.md": ".* (diverged at lr=|step size, .* Try values beyond it)",
    "theory.md": ".* of the initial suboptimality is left",
}
OWN_FIGURE = {
    "quick": None,
    "figure1": None,
    "study": None,
    "solvers": None,
    "orders": None,
    "inside": "last_rows",
    "resampling": None,
    "nonnegative_pca": None,
    "estimator_error": None,
    "deep": "nonconvex",
    **dict.fromkeys(("condition", "best_step", "inexact_cost", "rates"), "cost"),
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    words = [
        shlex.split(line.replace("python train.py", "shufflevr"), comments=True) for line in lines
    ]
    return [line for line in words if line and line[0] in ("shufflevr", "shufflevr-report")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if commands(p) and p != TUTORIAL], ids=lambda page: page.name
)
def test_the_commands_run(page, shell, request, no_figures):
    shutil.copytree(ROOT / "examples", shell.folder / "examples")
    for name in ("mine.svm", "mine.t"):
        (shell.folder / name).write_text("1 1:0.5 3:-1.25\n-1 2:2.5\n")
    rows = (f"{k},{30 + k % 41},{'ill' if k % 41 + k % 13 > 30 else 'well'}\n" for k in range(200))
    (shell.folder / "patients.csv").write_text("id,age,outcome\n" + "".join(rows))
    for name, *arguments in commands(page):
        if name == "shufflevr-report":
            with chdir(shell.folder), mock.patch.object(sys, "argv", [name, *arguments]):
                rebuild.main()
            continue
        typed = " ".join(arguments)
        if re.search("w8a|a9a|ijcnn1|figure1", typed):
            request.getfixturevalue("data_dir")
        if re.search("torch|deep", typed) and not importlib.util.find_spec("torch"):
            continue
        if "submitit_slurm" in typed:  # composed and not launched: that needs a cluster
            assert "SlurmLauncher" in shell.ok("--cfg=hydra", *(a for a in arguments if a != "-m"))
            continue
        study = re.search(r"experiment=(\w+)", typed)
        extra = NARROWED[study[1]].split() if study else []
        folder = f"multirun_sweeps/{study[1] if study else ''}"
        extra += [f"hydra.sweep.dir={folder}"] if study else []
        output = shell.ok(*arguments, *extra, SERIAL, UNTRACKED)
        assert "finished" in output or "--help" in arguments
        for warning in [] if study else re.findall(r"^Warning: .*", output, re.M):
            assert re.search(EXPLAINED.get(page.name, "^$"), warning), (typed, warning)
        if study and study[1] == "figure1":
            assert "| holds |" in (shell.folder / folder / "report/report.md").read_text("utf-8")
        elif study and (figure := OWN_FIGURE.get(study[1], study[1])):
            assert (shell.folder / folder / f"report/{figure}.pdf").stat().st_size > 1000


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
@pytest.mark.filterwarnings("error::shufflevr.ShufflevrWarning")
def test_the_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    warnings.filterwarnings("ignore", EXPLAINED.get(page.name, "^$"))
    for block in blocks(page, "python"):
        exec(block, names)
    assert "result" not in names or names["result"].status == "finished"
    printed = " ".join(capsys.readouterr().out.split())
    for shown in re.findall(r"^print.*\n```\n\n```text\n([^`]*)", page.read_text("utf-8"), re.M):
        assert " ".join(shown.split()) in printed


def test_the_manual_shows_the_example_files_as_they_are():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for file in (ROOT / "examples").glob("*.py"):
        assert file.read_text("utf-8") in manual or f"](../examples/{file.name})" in manual
    for name in ("algo/heavy_ball", "problem/squared_hinge", "experiment/study"):
        assert (ROOT / f"examples/{name}.yaml").read_text("utf-8") in manual
    assert len((ROOT / "examples/heavy_ball.py").read_text("utf-8").splitlines()) <= 30


def test_every_experiment_is_in_the_manual_and_every_link_leads_somewhere():
    typed = " ".join(word for page in PAGES for line in commands(page) for word in line)
    assert set(re.findall(r"experiment=(\w+)", typed)) == {
        file.stem for file in ROOT.glob("*/experiment/*.yaml")
    }
    for page in (*PAGES, ROOT / "CHANGELOG.md"):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors + [f"{each}-1" for each in anchors if anchors.count(each) > 1]


@pytest.mark.slow
@sends_signals
def test_the_tutorial_works_as_it_is_typed(shell):
    saved = re.findall(
        r"Save it as `(.+?)`:\n\n```\w+\n(.*?)```", TUTORIAL.read_text("utf-8"), re.S
    )
    for name, content in saved:
        (shell.folder / name).parent.mkdir(exist_ok=True)
        (shell.folder / name).write_text(content)
    outputs = []
    for name, *arguments in map(shlex.split, blocks(TUTORIAL, "sh")):
        command, no_screen = [program(name)], {"BROWSER": "true"}
        process = shell.start(*arguments, command=command, download=None, env=no_screen)
        if name == "shufflevr-ui":
            assert "report.html" in process.stdout.readline()
            assert "Ctrl-C" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
        outputs.append(finish(process))
    for shown, output in zip(blocks(TUTORIAL, "text"), outputs, strict=False):
        shown, output = (re.sub(VARYING, "", text, flags=re.M) for text in (shown, output))
        assert set(shown.splitlines()) <= set(output.splitlines())
    assert "33 reused" in outputs[3] and "compiled as written" in outputs[3]
    assert "Ours" in (shell.folder / "multirun_sweeps/first/report/summary.tex").read_text("utf-8")


def test_the_manual_links_every_built_in_method_to_its_reference():
    manual = (ROOT / "docs/methods.md").read_text("utf-8")
    for name, kind in shufflevr.methods.BY_NAME.items():
        assert f"[`{name}`](reference.md#methods{kind.__name__.lower()})" in manual


def test_the_readme_shows_the_epoch_that_runs():
    source = textwrap.dedent(inspect.getsource(shufflevr.methods.AdjustedSarah.epoch))
    assert source[source.index("def ") :] in blocks(ROOT / "README.md", "py")


@pytest.mark.slow
def test_one_command_draws_the_readmes_picture(shell):
    narrowed = ("dataset=digits", "lr=0.01", "seed=0,1", "epochs=3", SERIAL, UNTRACKED)
    shell.run(*narrowed, command=[sys.executable, ROOT / "examples/figure1.py"])
    assert (shell.folder / "figure1.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_last_rows_lengthen_v_more_at_a_larger_step(shell):
    output = shell.run(
        "digits", command=[sys.executable, ROOT / "examples/last_rows.py"], download=None
    )
    decades = [float(found) for found in re.findall(r"n = 898, .*: (.*) decades", output)]
    assert len(decades) == 5 and decades == sorted(decades) and decades[-1] > decades[0] + 1


def test_the_manual_is_short():
    pages = (page for page in PAGES if page.name != "reference.md")
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 25_000
