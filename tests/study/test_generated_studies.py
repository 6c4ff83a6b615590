"""Random small studies against the manual's rules. SHUFFLEVR_STUDIES=500 runs that many."""

import csv
import itertools
import json
import math
import os
import random
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data, write_method
from literal_study import Rules

import shufflevr
from shufflevr import Logistic, Study, compare
from shufflevr.api.study import new_study

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

N, M, TARGET = 24, 12, 0.01
X, Y = small_data(n=N, d=4, density=1)
METRICS = ("grad_norm_sq", "loss_residual", "distance_sq", "loss", "zero", "signed", "gappy")
MEASURES = (*METRICS[4:], "work")
KEYS = ("algo", "lam", "sampler", "m", "batch", "epochs", "max_passes", "arithmetic", "lr", "seed")
FRAGILE = """
class Mine(shufflevr.methods.Svrg):
    def start(self, problem, w, lr):
        if lr > 9 or (lr > 0.9 and self.rng.random() < 0.4):
            raise ArithmeticError("too far")

def zero(problem, w, test):
    return max(0.0, round(0.3 - w[1] ** 2, 2))

def signed(problem, w, test):
    return round(w[2] - w[3], 2)

def gappy(problem, w, test):
    return float("nan") if int(1e3 * abs(w[1])) % 4 == 1 else round(w[1] ** 2, 2)

def work(problem, w, test):
    return 1.0
"""


def random_study(seed):
    rng = random.Random(seed)

    def some(*values):
        return rng.sample(values, rng.choice([1, 1, 2]))

    def maybe(*values):
        return rng.choice(values) if rng.random() < 0.4 else None

    axes = {"sampler": ["rr"], "m": [None], "batch": [1], "arithmetic": ["fast"]}
    rerun_best, kind = maybe("literal"), rng.choice(["ideal", "inexact", "orders", "loopless"])
    if kind == "ideal":
        axes |= {"algo": some("rr_svrg", "adj_sarah"), "sampler": some("rr", "cyclic")}
        axes["arithmetic"], rerun_best = some("fast", "ideal", "literal"), maybe("ideal", "fast")
    elif kind == "inexact":
        axes |= {"algo": some("sgd", "adj_sarah", "fragile"), "sampler": some("rr", "iid")}
        axes |= {"m": some(None, M), "batch": some(1, 4)}
    elif kind == "orders":
        axes |= {"algo": some("sgd", "rr_svrg", "fragile"), "arithmetic": some("fast", "literal")}
        axes["sampler"] = some("rr", "cyclic", "shuffle_once")
    else:
        axes |= {"algo": ["l_svrg", *some("sgd", "rr_svrg")], "sampler": ["iid"]}
    axes |= {"lam": some(0.1, 0.01), "epochs": some(2, 6, 30), "max_passes": [None]}
    if rng.random() < 0.3:
        axes |= {"epochs": [None], "max_passes": some(7.0, 30.0)}
    axes["lr"] = rng.sample([0.03, 0.1, 0.3, 1.0, 2.0, 4.0, 7.0, 30.0], rng.randint(1, 4))
    axes["seed"] = rng.choice([[0], [0, 1], [2, 5], [0, 1, 2]])
    tune = [key for key in ("sampler", "m", "batch", "lr") if rng.random() < 0.3]
    return (
        axes,
        tune,
        {
            "compiled": kind == "ideal",  # at this size NumPy is quicker than compiling
            "stop_residual": maybe(1e-2, 1e-4, 1e-9),
            "log_every": maybe(2, 5) or 1,
            "widen": maybe(1, 3) or 0,
            "rerun_best": rerun_best,
            "rerun_epochs": maybe(6, 40),
            "rerun_seeds": maybe(1, 4),
            "diverged_above": maybe(0.68, math.inf),
            "init": maybe("start.npy") or 0.0,
        },
        {
            "criterion": rng.choice(["area", "final", "loss", "cost"]),
            "mean": rng.choice(["default", "arithmetic", "geometric"]),
            "x": maybe("work", "passes"),
            "fit": rng.random() < 0.3,
            "xlabel": maybe("Work"),
        }
        | ({"criterion": None, "rank_by": by} if (by := maybe("zero", "-signed", "gappy")) else {}),
    )


def by_the_command(shell, name, axes, tune, keys, report):
    words = [f"{key}={value}" for key, value in keys.items() if value is not None]
    for key in KEYS:
        if key != "m" and None not in axes[key]:
            words.append(f"{key.replace('lam', 'problem.lam')}={','.join(map(str, axes[key]))}")
    words += [f"mode={','.join('inexact' if m else 'exact' for m in axes['m'])}", f"mode.m={M}"]
    words += [f"report.tune=[{','.join(tune)}]"]
    words += [f"report.{key}={value}" for key, value in report.items() if value is not None]
    words += [f"+measure.{name}=fragile.{name}" for name in MEASURES]
    words += [f"report.target={TARGET}", "report.against=problem.lam"]
    words += ["dataset=file", "dataset.path=d.npz", "dataset.normalize=none", f"name={name}"]
    message, _ = shell.call("-m", "--config-dir=.", *words, SERIAL, UNTRACKED)
    assert message is None or "run(s) failed" in message, message
    return shell.folder / "multirun_sweeps" / name


def by_compare(axes, tune, keys, report):
    own = [key for key in KEYS if key not in ("lam", "lr", "seed")]
    entries = []
    for values in itertools.product(*(axes[key] for key in own)):
        entry = {key: value for key, value in zip(own, values, strict=True) if value is not None}
        algo = entry.pop("algo")
        entries.append(entry | {"method": sys.modules[algo].Mine() if algo == "fragile" else algo})
    problems = {str(lam): Logistic(X, Y, lam=lam) for lam in axes["lam"]}
    keys = keys | report | {"tune": tune, "target": TARGET, "against": "lam"}
    keys["measure"] = {name: getattr(sys.modules["fragile"], name) for name in MEASURES}
    return compare(problems, entries, axes["lr"], axes["seed"], **keys)


def runs_in(table):
    """Return each run's status and metrics, by its keys."""
    found = {}
    for _, rows in table.groupby("run"):
        run = {key: None if value != value else value for key, value in rows.iloc[0].items()}
        run |= {"algo": run["algo"].replace("Mine", "fragile"), "m": run["m"] % N or None}
        metrics = {name: list(rows[name]) for name in ("epoch", "grad_evals", "seconds", *METRICS)}
        found[tuple(run[key] for key in KEYS)] = run["status"], metrics, run["best"]
    return found


def close(found, expected, slack=0):
    if expected is None or math.isnan(expected):
        return found in ("", None) or math.isnan(found)
    return float(found) == pytest.approx(expected, rel=1e-7, abs=1e-13 * slack)


def check_note(note, row):
    assert (f"{row['lost']} of {row['seeds']} seeds" in note) == (row["lost"] > 0)
    assert ("failed at" in note) == row["failed"] and "no rerun" not in note


def check_printed(cells, finals):
    """Each cell starts with the mean, to two digits."""
    for cell, final in zip(cells, finals, strict=True):
        if final is None:
            assert cell in ("-", "--")
        else:
            cell = re.sub(r"^\$\((\S+) \\pm .*?\)", r"$\1", cell)
            number = re.sub(r"\$(\S+) \\times 10\^\{(.*?)\}.*", r"\1e\2", cell, count=1)
            number = number.split()[0].strip("$")
            assert float(number) == pytest.approx(final[0], rel=0.051, abs=0)


def check_slope(line):
    if "slope" in line and len(line) == line.lam.nunique() > 0:
        line = line[line.passes > 0] if (line.passes > 0).sum() == 2 else line.assign(passes=np.nan)
        rise, run = np.log(line.passes.iloc[0] / line.passes.iloc[-1]), np.log(0.1)
        assert close(line.slope.iloc[0], rise / run, slack=1)


def check_winners(text, rules, rows, target):
    for k, lam in enumerate(dict.fromkeys(row["run"]["lam"] for row in rows)):
        sentence = text.split("\n\n")[k]
        kind, firsts = rules.verdict([row for row in rows if row["run"]["lam"] == lam], target)
        if kind == "No method" and rules.rank_by:
            continue  # no row has that metric, so they are ranked by passes
        assert kind in sentence, sentence
        if kind == " wins on ":
            assert set(sentence.partition(kind)[0].split(", ")) == firsts[0]["name"]


def check(study, summary, grid, rules_for):
    runs, asked = runs_in(study.runs), set()

    def look_up(run):
        asked.add(key := tuple(run[key] for key in KEYS))
        return runs[key]

    rules = rules_for(look_up)
    rows = rules.rows(grid)
    assert asked == set(runs)
    best = {tuple(run[key] for key in KEYS) for row in rows for run in row["best"]}
    assert best == {key for key, (_, _, is_best) in runs.items() if is_best}

    def split(line, sign):
        return [cell.strip().replace("\\_", "_") for cell in line.split(sign)]

    markdown = repr(study).partition("| Data |")[2].splitlines()[2:-2]
    markdown = [split(line[1:-1], "|") for line in markdown]
    check_winners(repr(study), rules, rows, TARGET)
    if not grid[0]["stop_residual"] and rules.criterion != "cost":
        run_set = study._run_set
        report = run_set.manifest.report | {"target": None}
        untargeted = new_study(replace(run_set, manifest=replace(run_set.manifest, report=report)))
        check_winners(repr(untargeted), rules, rows, None)
    latex = [split(line[:-2], "&") for line in study.latex().splitlines() if " & " in line][1:]
    costs = study.cost("lam")
    assert len(costs) == len(rows) == len(summary) == len(study.best) == len(markdown) == len(latex)
    for row in rows:
        (k,) = (
            k
            for k, line in enumerate(summary)
            if set(line["method"].split(", ")) == row["name"]
            and re.search(rf"^d.npz$|(^|=){row['run']['lam']}$", line["dataset"])
        )
        line, frame, page, tex, run = (
            summary[k],
            study.best.iloc[k],
            markdown[k],
            latex[k],
            row["run"],
        )
        finals = {m: rules.final(row["best"], m) if row["best"] else None for m in METRICS}
        assert line["method"] == frame.method == page[1] == tex[0]
        assert (line["sampler"], line["mode"]) == (
            run["sampler"],
            "inexact" if run["m"] else "exact",
        )
        assert close(line["best_lr"], row["lr"]) and close(frame.lr, row["lr"])
        assert set(line["best_setting"].split(", ")) == (row["setting"] or {""})
        assert page[2].startswith(line["best_setting"] or "none")
        if row["lr"]:
            assert frame.setting == line["best_setting"]
            assert tex[1].startswith(f"${row['lr']:.3g}$") or not 1e-4 <= row["lr"] < 1e3
        edges = line["best_at_edge"] == "True", frame.at_edge, "(edge)" in page[2]
        assert {*edges, "^\\dagger" in tex[1]} == {row["at_edge"]}
        assert {int(line["seeds"] or 0), frame.seeds, int(page[3].strip("-") or 0)} == {
            row["seeds"]
        }
        assert line["diverged_lrs"] == page[-1] == " ".join(f"{lr:g}" for lr in row["diverged"])
        for note in (line["note"], frame.note, page[2]):
            check_note(note, row)
        assert ("ddagger" in tex[1]) == bool(line["note"])
        for metric, final in finals.items():
            cells = [line[metric + end] for end in ("", "_low", "_high")] + [frame[metric]]
            expected, slack = (*final, final[0]) if final else [None] * 4, metric in MEASURES
            assert all(map(close, cells, expected, [slack] * 4)), metric
        is_at_the_floor = False
        if row["best"] and row["best"][0]["arithmetic"] != "ideal":
            is_at_the_floor = rules.final(row["best"], METRICS[0], "default")[0] <= 1e-26
        for cells in (page[5:7], tex[3:5]):
            if not (is_at_the_floor and cells == ["at the floor"] * 2):
                check_printed(cells, [finals[metric] for metric in METRICS[:2]])
        cost = (
            rules.cost(row["best"], "grad_evals", "loss_residual", TARGET) if row["best"] else None
        )
        passes = None if cost is None else cost / N
        point = costs[(costs.lam == run["lam"]) & (costs.method == line["method"])]
        assert all(close(found, passes) for found in (line["passes"], frame.passes, *point.passes))
        check_slope(costs[costs.method == line["method"]])
        assert len(point) == 1 or "sampler" in rules.tune  # a line is named for all its winners
        for cell in (page[4], tex[2].replace("$", "")):
            assert (
                cell == f"{passes:.4g}"
                if passes is not None
                else cell.startswith("missed in" if row["best"] else "-")
            )
        for target, axis in itertools.product(
            (1e-8, 1e-16, 1e-24), ("epochs", "grad_evals", "seconds")
        ):
            column = axis.replace("epochs", "epoch")
            cost = rules.cost(row["best"], column, "grad_norm_sq", target) if row["best"] else None
            assert close(line[f"{axis}_to_{target:.0e}"], cost)


def summary_of(study):
    from shufflevr.report.tables import summary_csv
    from shufflevr.study.rows import Table

    panels = study._run_set.shown(study._run_set.options())
    return list(csv.DictReader(summary_csv(Table.of(panels)).splitlines()))


@pytest.mark.parametrize("seed", range(int(os.environ.get("SHUFFLEVR_STUDIES", "12"))))
def test_every_table_follows_the_manual(seed, shell, monkeypatch):
    monkeypatch.chdir(shell.folder)
    np.save("start.npy", np.full(4, 0.1))
    axes, tune, keys, report = random_study(seed)
    np.savez(shell.folder / "d.npz", X=X, y=Y)
    write_method(shell.folder, "fragile", FRAGILE)
    grid = [
        dict(zip(KEYS, values, strict=True)) | {"stop_residual": keys["stop_residual"]}
        for values in itertools.product(*(axes[key] for key in KEYS))
    ]
    changes = {"arithmetic": keys["rerun_best"]} if keys["rerun_best"] else {}
    if keys["rerun_epochs"]:
        changes |= {"epochs": keys["rerun_epochs"], "max_passes": None}

    def rules_for(look_up):
        following = keys["widen"], changes, keys["rerun_seeds"]
        rules = Rules(look_up, N, report["criterion"], TARGET, tune, *following)
        rules.mean, rules.rank_by = report["mean"], report.get("rank_by")
        return rules

    arguments = (
        axes,
        [key.replace("m", "mode") if key == "m" else key for key in tune],
        keys,
        report,
    )
    folder = by_the_command(shell, "s", *arguments)
    if not (folder / "report").exists():
        with pytest.raises(ArithmeticError, match="too far"):
            by_compare(*arguments)
        return
    summary = list(csv.DictReader((folder / "report/summary.csv").read_text().splitlines()))
    swept, compared = Study.load(folder), by_compare(*arguments)
    assert swept.latex() == (folder / "report/summary.tex").read_text()
    page = re.sub(r"\\(.)", r"\1", (folder / "report/report.md").read_text())
    assert all(part in page for part in repr(swept).split("\n\n"))
    check(swept, summary, grid, rules_for)
    check(compared, summary_of(compared), grid, rules_for)
    ours, theirs = runs_in(swept.runs), runs_in(compared.runs)
    assert ours.keys() == theirs.keys()
    for key, (_, metrics, _) in ours.items():
        np.testing.assert_array_equal(metrics["grad_norm_sq"], theirs[key][1]["grad_norm_sq"])

    # Each row is tuned by itself, so two folders that split the rows merge to the same table.
    key = next((key for key in ("algo", "lam") if len(axes[key]) > 1), "algo")
    halves = [
        by_the_command(shell, name, axes | {key: values}, *arguments[1:])
        for name, values in {"a": axes[key][:1], "b": axes[key]}.items()
    ]
    if (halves[0] / "report").exists():
        assert sorted(map(str, summary_of(Study.load(halves)))) == sorted(map(str, summary))

    manifest = json.loads((folder / "sweep.json").read_text())
    del manifest["places"]  # as the releases wrote it
    (folder / "sweep.json").write_text(json.dumps(manifest))
    assert summary_of(Study.load(folder)) == summary
    assert shufflevr.load(folder).equals(swept.runs)
