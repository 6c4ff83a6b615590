"""The rules of docs/sweeps.md and docs/reports.md, written out plainly. It imports none of ours.

A run is a dict of keys. `look_up(run)` gives its status and its metrics, and nothing else is read.
"""

import itertools
import math
import statistics

from scipy import stats

PREFIXES = {"rr": "RR_", "shuffle_once": "SO_", "cyclic": "Cyclic_", "iid": ""}


def label(run):
    if run["algo"] == "l_svrg":
        return "L_SVRG"
    if run["algo"] == "fragile":
        return "Mine" if run["sampler"] == "rr" else f"Mine ({run['sampler']})"
    title = {"sgd": "{}SGD", "rr_svrg": "{}SVRG", "adj_sarah": "Adj_{}SARAH"}[run["algo"]]
    return title.format(PREFIXES[run["sampler"]])


def words(run, keys):
    found = []
    for key in keys:
        if key == "m":
            found += ["exact"] if run["m"] is None else ["inexact", f"m={run['m']}"]
        else:
            found.append(run[key] if key == "arithmetic" else f"{key}={run[key]}")
    return found


def differing(runs, keys):
    return [key for key in keys if len({run[key] for run in runs}) > 1]


def without(run, *keys):
    return tuple((key, value) for key, value in run.items() if key not in keys)


def log10(value, floor):
    return math.log10(max(value, floor) or 1e-40)


def between(xs, ys, x):
    for k in range(1, len(xs)):
        if x <= xs[k]:
            return ys[k - 1] + (ys[k] - ys[k - 1]) * (x - xs[k - 1]) / (xs[k] - xs[k - 1])
    return ys[-1]


class Rules:
    def __init__(self, look_up, n, criterion, target, tune, widen, changes, rerun_seeds):
        self.target, self.mean, self.rank_by = target, "default", None
        self.look_up, self.n, self.criterion, self.tune = look_up, n, criterion, tune
        self.widen, self.changes, self.rerun_seeds = widen, changes, rerun_seeds

    def metrics(self, run):
        return self.look_up(run)[1]

    def ends(self, runs):
        return [self.look_up(run)[0] for run in runs]

    def final(self, runs, metric, mean=None):
        """The mean and its 95% interval."""
        values = [self.metrics(run)[metric][-1] for run in runs]
        falls = metric in ("grad_norm_sq", "loss_residual", "distance_sq")
        is_geometric = {"default": falls, "geometric": True, "arithmetic": False}[mean or self.mean]
        if is_geometric and falls:
            values = [max(v, 1e-307 if runs[0]["arithmetic"] == "ideal" else 0) for v in values]
        if any(math.isnan(value) or (is_geometric and value < 0) for value in values):
            return (math.nan,) * 3
        if is_geometric and 0 in values:
            return 0.0, math.nan, math.nan
        samples = [math.log10(value) for value in values] if is_geometric else values
        centre, half = statistics.fmean(samples), math.nan
        if len(runs) > 1:
            half = stats.t.ppf(0.975, len(runs) - 1) * statistics.stdev(samples) / len(runs) ** 0.5
        ends = centre, centre - half, centre + half
        if is_geometric:
            return tuple(math.inf if end > 308.25 else 10**end for end in ends)
        return centre, max(ends[1], 0.0) if min(values) >= 0 else ends[1], ends[2]

    def cost(self, runs, column, metric, target):
        firsts = []
        for run in runs:
            metrics, budget = self.metrics(run), (run["max_passes"] or math.inf) * self.n
            points = zip(metrics[column], metrics[metric], metrics["grad_evals"], strict=True)
            met = (spent for spent, value, work in points if value <= target and work <= budget)
            firsts.append(next(met, None))
        return None if None in firsts else statistics.fmean(firsts)

    def area(self, run):
        metrics, floor = self.metrics(run), 1e-307 if run["arithmetic"] == "ideal" else 1e-26
        column, end = "epoch", run["epochs"]
        if run["max_passes"]:
            column, end = "grad_evals", math.ceil(run["max_passes"] * self.n)
        logs = [log10(value, floor) for value in metrics["grad_norm_sq"]]
        return statistics.fmean(between(metrics[column], logs, x) for x in range(end + 1))

    def rank(self, runs):
        if self.rank_by:
            value = self.final(runs, self.rank_by.lstrip("-"), "default")[0]
            value = -value if self.rank_by[0] == "-" else value
            return math.inf if math.isnan(value) else value, statistics.fmean(map(self.area, runs))
        target, passes = self.target if self.criterion == "cost" else runs[0]["stop_residual"], None
        if target:
            passes = self.cost(runs, "grad_evals", "loss_residual", target)
        if self.criterion in ("area", "cost"):
            score = statistics.fmean(map(self.area, runs))
        else:
            metric = "loss" if self.criterion == "loss" else "grad_norm_sq"
            score = self.final(runs, metric, "default")[0]
        return math.inf if passes is None else passes, score

    def tuned(self, runs):
        """Return the settings, the winner, and the settings that differ from it in step alone."""
        settings = {}
        for run in sorted(runs, key=lambda run: run["lr"]):
            settings.setdefault(without(run, "seed"), []).append(run)
        settings = list(settings.values())
        whole = [runs for runs in settings if set(self.ends(runs)) == {"finished"}]
        winner = min(whole, key=self.rank, default=None)
        like = without((winner or settings[0])[0], "seed", "lr")
        return settings, winner, [s for s in settings if without(s[0], "seed", "lr") == like]

    def rows(self, grid):
        series = {}
        for run in grid:
            series.setdefault(without(run, "seed", "lr", *self.tune), []).append(run)
        lams = list(dict.fromkeys(run["lam"] for run in grid))
        rows = [self.row(runs, grid) for runs in series.values()]
        return sorted(rows, key=lambda row: lams.index(row["run"]["lam"]))

    def row(self, runs, grid):
        for done in itertools.count():
            settings, winner, steps = self.tuned(runs)
            at_edge = len(steps) > 1 and winner in (steps[0], steps[-1])
            all_diverge = not winner and any("diverged" in self.ends(s) for s in settings)
            if not (at_edge or all_diverge) or done == self.widen:
                break
            outer = winner or steps[0]
            edge = outer[0]["lr"]
            inner = steps[1 if outer == steps[0] else -2][0]["lr"] if len(steps) > 1 else 3 * edge
            runs = runs + [run | {"lr": float(f"{edge * (edge / inner):.3g}")} for run in outer]

        shown, first = winner, (winner or settings[0])[0]
        if winner and (self.changes or self.rerun_seeds):
            seeds = [run["seed"] for run in winner]
            seeds += [seed for seed in range(9) if seed not in seeds]
            seeds = seeds[: self.rerun_seeds or len(winner)]
            shown = [first | self.changes | {"seed": seed} for seed in seeds]
        lost = sum(end != "finished" for end in self.ends(shown or ()))
        namesakes = [run for run in grid if label(run) == label(first)]
        keys = [key for key in first if key not in ("algo", "lam", "lr", "seed", *self.tune)]
        tuned = differing(runs, [key for key in self.tune if key != "lr"])
        one_m = f"m={first['m']}"  # the studies have one, which so follows from the mode
        return {
            "run": first,
            "name": {label(first), *words(first, differing(namesakes, keys))},
            "lr": first["lr"] if winner else None,
            "setting": {f"{first['lr']:.3g}", *words(first, tuned)} - {one_m} if winner else None,
            "at_edge": at_edge or bool(winner and "batch" in tuned),  # it has two values
            "is_open": at_edge or len(steps) == 1,
            "seeds": len(shown or ()),
            "diverged": [s[0]["lr"] for s in steps if "diverged" in self.ends(s)],
            "failed": any("failed" in self.ends(s) for s in settings),
            "lost": lost,
            "best": [] if lost else shown or [],
        }

    def passes_run(self, runs):
        spent = statistics.fmean(self.metrics(run)["grad_evals"][-1] for run in runs) / self.n
        return min(spent, runs[0]["max_passes"] or math.inf)

    def passes(self, runs, metric, accuracy):
        """The mean and the half-width of its interval, or None."""
        each = [self.cost([run], "grad_evals", metric, accuracy) for run in runs]
        if None in each or not runs:
            return None
        k, half = len(runs), math.nan
        if k > 1:
            column = "grad_evals" if runs[0]["max_passes"] else "epoch"
            curves = [self.metrics(run) for run in runs]
            points = max((curve[column] for curve in curves), key=lambda each: each[-1])[-3:]
            work = [
                statistics.fmean(between(c[column], c["grad_evals"], x) for c in curves)
                for x in points
            ]
            spacing = max((b - a for a, b in itertools.pairwise(work)), default=0)
            half = stats.t.ppf(0.975, k - 1) * statistics.stdev(each) / k**0.5
            half = max(half, spacing * (1 - 0.025 ** (1 / k)))
        return statistics.fmean(each) / self.n, half / self.n

    def accuracies(self, rows, metric):
        """From the finest that half of the rows reach, to one that all reach."""

        def lowest(run):
            metrics, budget = self.metrics(run), (run["max_passes"] or math.inf) * self.n
            points = zip(metrics[metric], metrics["grad_evals"], strict=True)
            return min(value for value, work in points if work <= budget)

        start = self.metrics(rows[0]["best"][0])[metric][0]
        reached = sorted(max(map(lowest, row["best"])) for row in rows)
        for value in reached[(len(rows) - 1) // 2 :]:
            value, part = (value, 0.02) if metric == "loss" else (max(value, 1e-16), 0.5)
            top = math.ceil(math.log10(value) - 1e-9)
            units = [10.0 ** (top - digits) for digits in range(metric == "loss", 7)]
            rounded = [float(f"{math.ceil(value / unit - 1e-9) * unit:.7g}") for unit in units]
            yield from [each for each in rounded if each - value < part * (start - value)][:1]

    def verdict(self, rows, target):
        """The kind of sentence for one problem's rows, and the rows that may come first in it."""
        whole = [row for row in rows if row["best"]]
        scores = {}

        def has_had_too_little(row):
            if not row["best"] or not any(scores.values()):
                return False
            first = min(filter(lambda r: scores[id(r)], whole), key=lambda r: scores[id(r)][0])
            if self.rank_by:
                return 1.25 * self.passes_run(row["best"]) < self.passes_run(first["best"])
            return not scores[id(row)] and self.passes_run(row["best"]) < scores[id(first)][0]

        if self.rank_by:
            sign = -1 if self.rank_by[0] == "-" else 1
            for row in whole:
                mean, low, high = self.final(row["best"], self.rank_by.lstrip("-"))
                ends = sorted([sign * low, sign * high])
                scores[id(row)] = None if math.isnan(mean) else (sign * mean, *ends)
        elif whole:
            metric = "loss" if self.criterion == "loss" else "grad_norm_sq"
            metric = "loss_residual" if target else metric
            for accuracy in [target] if target else self.accuracies(whole, metric):
                for row in whole:
                    found = self.passes(row["best"], metric, accuracy)
                    scores[id(row)] = found and (found[0], found[0] - found[1], sum(found))
                if not any(map(has_had_too_little, whole)):
                    break
        scored = [row for row in whole if scores.get(id(row))]
        if not scored:
            return "No method", []
        mean, low, high = min((scores[id(row)] for row in scored), key=lambda score: score[0])
        if mean == 0 and not self.rank_by:
            return "No method", []
        firsts = [row for row in scored if scores[id(row)][0] == mean]
        leaders = [
            row
            for row in scored
            if row in firsts or (scores[id(row)][1] <= high and low <= scores[id(row)][2])
        ]
        behind = [row for row in rows if row not in leaders]
        if any(not row["best"] or row["is_open"] or has_had_too_little(row) for row in behind):
            return "No winner", firsts
        return "On " if len(rows) == 1 else " tie on " if len(leaders) > 1 else " wins on ", firsts
