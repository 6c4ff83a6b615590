"""A run's keys are declared once."""

import inspect
import math
import os
import shutil
import subprocess
import sys

import pytest
import yaml
from helpers import ROOT, SERIAL, UNTRACKED, small_data

from shufflevr import InputError, Logistic, solve
from shufflevr.engine.keys import DEFAULTS


def test_the_command_and_solve_have_the_declared_defaults():
    config = yaml.safe_load((ROOT / "conf/config.yaml").read_text())
    config["schedule"] = next(d["schedule"] for d in config["defaults"] if "schedule" in [*d])
    arguments = inspect.signature(solve).parameters
    assert {key: config[key] for key in DEFAULTS} == DEFAULTS
    assert {key: arguments[key].default for key in DEFAULTS} == DEFAULTS


def test_solve_takes_no_other_field_of_a_plan():
    for keys, words in (({"epoch": 1}, "Did you mean 'epochs'"), ({"lanes": True}, "Unknown")):
        with pytest.raises(InputError, match=words):
            solve(Logistic(*small_data()), **keys)


@pytest.mark.slow
def test_a_new_key_takes_two_files(shell, tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for part in ("src", "conf"):
        shutil.copytree(ROOT / part, copy / part)
    for file, before, line in (
        (
            "src/shufflevr/engine/keys.py",
            "    compiled:",
            "    heat: float = _key(0.0, require_number)",
        ),
        ("conf/config.yaml", "compiled:", "heat: 0.0"),
    ):
        text = (copy / file).read_text()
        (copy / file).write_text(text.replace(f"\n{before}", f"\n{line}\n{before}"))
    env = {"PYTHONPATH": str(copy / "src")}
    keys = ("-m", "algo=gd", "lr=1", "epochs=1", "compiled=false", "hydra.sweep.dir=s")
    keys += (SERIAL, UNTRACKED)
    shell.run(*keys)
    before = set(shell.results())
    shell.run(*keys, "heat=0,2", env=env)
    assert before < set(shell.results())  # at its default, a run keeps its folder
    assert "GD, heat=2.0" in (shell.folder / "s/report/summary.csv").read_text()
    assert "heat must be" in shell.run("heat=-1", UNTRACKED, env=env, status=1)
    script = (
        "from shufflevr import *; P = Logistic(*load_data('digits'));"
        "print(set(compare(P, ['gd'], 1, heat=2.5, compiled=False).runs.heat));"
        "solve(P, heat=-1)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | env, capture_output=True, text=True
    )
    assert done.stdout == "{2.5}\n" and "heat must be" in done.stderr


def test_a_step_may_depend_on_the_number_of_epochs(shell, no_figures):
    shell.ok("lr=log(n*epochs)/(n*epochs)", "epochs=4", UNTRACKED)
    assert shell.last_run().record.lr == pytest.approx(math.log(4 * 1797) / (4 * 1797))
    assert "Remove max_passes" in shell.refused("lr=1/epochs", "max_passes=3", UNTRACKED)
