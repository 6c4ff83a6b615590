"""What Hydra's own manual shows works here, or is refused in one line."""

import json

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data, write_method
from hydra import compose, initialize_config_dir

import shufflevr

pytestmark = pytest.mark.usefixtures("no_figures")
SHORT = ("algo=gd", "epochs=1", "compiled=false", UNTRACKED)
SWEEP = ("-m", *SHORT, SERIAL)


def stored(shell, *path):
    values = [result["config"] for result in shell.results().values()]
    for key in path:
        values = [value.get(key) for value in values]
    return sorted(values, key=str)


@pytest.mark.parametrize(
    ("words", "path", "expected"),
    [
        (["lr=0.1,0.1,0.1", "seed=${hydra:job.num}"], ["seed"], [0, 1, 2]),
        (["lr=1,2", "init=${hydra:job.num}"], ["init"], [0.0, 1.0]),
        (["lr=1", "init='${oc.decode:${now:%Y}}'", "+tags.at=${now:%f}"], ["lr"], [1.0]),
        (["lr=1", "seed=1,2", "epochs=${seed}"], ["epochs"], [1, 2]),
        (["lr=1", "seed=${oc.env:NO_SUCH_VARIABLE,4}"], ["seed"], [4]),
        (["lr=sort(2,1)", "++seed=shuffle(3,4)"], ["seed"], [3, 3, 4, 4]),
        (["lr=float(range(1,3))"], ["lr"], [1.0, 2.0]),
        (
            ["lr=1", "sampler=glob(*,exclude=[iid,flipflop,s*])"],
            ["sampler", "name"],
            ["cyclic", "rr"],
        ),
        (["+hydra.sweeper.params.lr='1,2'"], ["lr"], [1.0, 2.0]),
        (["lr=1", "hydra.sweep.dir=out/${now:%Y}/${hydra.job.name}"], ["lr"], [1.0]),
        (["lr=1", "hydra.sweep.dir=out/${algo.name}", "hydra.job.chdir=true"], ["lr"], [1.0]),
        (["lr=1", "problem=mlp,logistic", "problem.hidden=3"], ["problem", "hidden"], [3, None]),
        (
            ["lr=1", "dataset=digits,file", "dataset.path=d.npz"],
            ["dataset", "path"],
            [None, "d.npz"],
        ),
        (["lr=1,2", "hydra.sweep.subdir=${hydra.job.num}"], ["lr"], [1.0, 2.0]),
        (["+experiment=quick", "lr=1", "seed=0"], ["lr"], [1.0]),
    ],
)
def test_a_sweep_takes(words, path, expected, shell):
    np.savez(shell.folder / "d.npz", **dict(zip("Xy", small_data(), strict=True)))
    shell.ok(*SWEEP, *words)
    assert stored(shell, *path) == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-m", "lr=1,2", "lr=3,4"], "lr is swept twice"),
        (["-m", "problem=logistic,least_squares", "problem.hidden=3"], "No problem in this sweep"),
        (["problem.hidden=3"], "is a key of problem=mlp and problem=torch only"),
        (["dataset=mine.csv"], "write dataset=file dataset.path=mine.csv"),
        (["dataset=data/mine.csv"], "write dataset=file dataset.path=data/mine.csv"),
        (["--lr", "0.1"], "Write lr=0.1."),
        (["--max-passes=3"], "Write max_passes=3."),
        (["+tags.best=yes"], "one of ours"),
        (["+sampler=cyclic"], "Write sampler=cyclic, with no +"),
        (["--experimental-rerun", "config.pickle"], "use --config-path"),
        (["-m", "+tags.d=${hydra:runtime.output_dir}"], "has no value yet"),
        (["+mine=1"], "Unknown key 'mine'"),
        (["~dataset"], "dataset is missing"),
        (["dataset=w8a", "download=true", "data_dir=.", "dataset.url=/mirror"], "must start with"),
    ],
)
def test_a_mistake_gets_one_true_line(words, message, shell, own_cache):
    assert message in shell.refused(*words, UNTRACKED)


def test_help_explains_the_common_keys_with_their_defaults(shell):
    text = shell.ok("--help")
    keys = [line.split()[0] for line in text.partition("(key=value) ==\n")[2].splitlines()[:12]]
    assert len(text.splitlines()) < 55 and "--cfg job" in text
    with initialize_config_dir(shufflevr.config_dir(), version_base=None):
        assert compose("config", ["mode=inexact", *keys]) == compose("config", ["mode=inexact"])


@pytest.mark.slow
@pytest.mark.parametrize("words", [["lr=1"], ["-m", "lr=1,2", "seed=0,1"]])
def test_a_callback_is_found_beside_the_users_methods(words, shell):
    (shell.folder / "mine").mkdir()
    (shell.folder / "mine/hooks.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Mine(Callback):\n"
        "    def on_job_end(self, config, **_):\n"
        "        open('ended', 'w').close()\n"
    )
    shell.run("--config-dir=mine", "+hydra.callbacks.mine._target_=hooks.Mine", *SHORT, *words)
    assert (shell.folder / "ended").exists()


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_optuna_optimises_what_the_report_ranks_by(direction, shell):
    sweeper = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.n_jobs=1"
    sweeper += (f"hydra.sweeper.direction={direction}", "hydra.sweeper.sampler.seed=0")
    keys = "algo=sgd", "epochs=1", "dataset.test_fraction=0.3", "report.rank_by=-test_accuracy"
    output = shell.ok("-m", *sweeper, *keys, "lr=tag(log,interval(1e-4,10))", "name=o", SERIAL)
    folder = shell.folder / "multirun_sweeps/o"
    best = shufflevr.Study.load(folder).best.iloc[0]
    assert f"lr: {best.lr}" in (folder / "optimization_results.yaml").read_text()
    assert f"at step size {best.setting}" in output and (folder / "report/report.html").exists()
    _, runs = shell.mlflow()
    (tagged,) = (run for run in runs if "best" in run.data.tags)
    assert tagged.data.metrics["lr"] == best.lr and len(runs) == 7


def test_run_takes_overrides_or_a_composed_config(shell, monkeypatch):
    monkeypatch.chdir(shell.folder)
    keys = ["algo=saga", "lr=1/(2*L)", "epochs=2", "seed=3", "+tags.paper=icml", "name=mine"]
    shell.ok(*keys)
    expected = np.load(shell.last_run().folder / "weights.npy")
    with initialize_config_dir(shufflevr.config_dir(), version_base=None):
        results = [shufflevr.run(keys)]
        keys[1] = "lr='1/(2*L)'"
        for with_hydra in (False, True):
            results.append(shufflevr.run(compose("config", keys, return_hydra_config=with_hydra)))
    assert all(np.array_equal(result.weights, expected) for result in results)
    runs = shell.mlflow()[1]
    assert len(shell.results("outputs")) == len(runs) == 4
    assert {(run.info.run_name[:5], run.data.tags["paper"]) for run in runs} == {("mine ", "icml")}
    assert len({json.dumps(result["key"]) for result in shell.results("outputs").values()}) == 1


def test_run_finds_a_users_method_and_refuses_a_sweep(shell, monkeypatch):
    monkeypatch.chdir(shell.folder)
    (home := shell.folder / "my code").mkdir()
    write_method(home, "in_python", "class Mine(shufflevr.methods.Sgd): pass")
    words = ["--config-dir=my code", "algo=in_python", "lr=0.1", *SHORT[1:]]
    assert shufflevr.run(words).label == "Mine"
    for words in (["experiment=quick"], ["-m", "lr=1,2"], ["lr=1,2"], ["epoch=3"], "algo=saga"):
        with pytest.raises(shufflevr.InputError):
            shufflevr.run(words)
