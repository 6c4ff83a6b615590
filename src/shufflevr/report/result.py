"""A study's result: the sentences and the table with which every output leads."""

import re
from collections import Counter
from collections.abc import Sequence

from shufflevr.report.tables import (
    AT_THE_FLOOR,
    best_text,
    escape,
    final_text,
    markdown_table,
    shown,
)
from shufflevr.study.grid_positions import varying_keys
from shufflevr.study.ranking import Entry, Ranking, rankings
from shufflevr.study.rows import Table
from shufflevr.study.run_set import RunSet

_MOST_SENTENCES, _MOST_NAMED = 3, 3
_SAID_OTHERWISE = re.compile(r"algo|dataset(\.(path|normalize))?|lr|seed|.*_")


def listed(names: Sequence[str], plural: str) -> str:
    """Return "A, B and C", or a count if there are many."""
    if len(names) > _MOST_NAMED:
        return f"{len(names)} {plural}"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _metric(ranking: Ranking) -> str:
    return ranking.entries[0].row.series.record.meaning(ranking.metric)


def _goal(ranking: Ranking) -> str:
    return f"{_metric(ranking)} \N{LESS-THAN OR EQUAL TO} {ranking.accuracy:g}"


def _number(ranking: Ranking, entry: Entry, *, ends: bool = False) -> str:
    best, score = entry.row.series.best, entry.score
    if not ranking.unit and best and score and score.mean == best.floor_of(ranking.metric) > 0:
        return AT_THE_FLOOR
    is_a_cost = ranking.unit and entry.score and entry.score.mean < 100
    return shown(entry.score, ".3g" if is_a_cost else ".4g", ends=ends)


def sentence(ranking: Ranking) -> str:
    """Name the winner on one problem, or say why there is none."""
    leaders, where = ranking.leaders, ranking.title
    if not any(entry.row.series.best for entry in ranking.entries):
        return (
            f"No method has a result on {where}: each diverged or failed. Try smaller step sizes."
        )
    if not leaders:
        goal = "gets below its start" if ranking.accuracy is None else f"reaches {_goal(ranking)}"
        return f"No method {goal} on {where}."
    if ranking.unit and leaders[0].score and leaders[0].score.mean == 0:
        return f"No method needs a pass on {where}, as {_goal(ranking)} holds at the start."
    if (short := ranking.cut_short) is None:
        return _verdict(ranking)
    return (
        f"{_verdict(ranking)} {short.series.label} ran for only {short.budget:.4g} passes, which "
        "limits this accuracy. To compare a finer one, set max_passes."
    )


def _verdict(ranking: Ranking) -> str:
    leaders, (first, *others), where = ranking.leaders, ranking.entries, ranking.title
    name, lead = first.row.series.label, _number(ranking, first)
    score = f"ends with {_metric(ranking)} at {lead.removeprefix('at ')}"
    if ranking.unit:
        unit = "pass" if (lead, ranking.unit) == ("1", "passes") else ranking.unit
        score = f"needs {lead} {unit} to reach {_goal(ranking)}"
    if not others:
        step = "" if first.row.lr is None else f" at step size {first.row.setting}"
        return f"On {where}, {name}{step} {score}."
    if ranking.doubt:
        return f"No winner on {where}: {name} leads, and {score}, but {ranking.doubt}."
    if len(leaders) > 1:
        names = listed([entry.row.series.label for entry in leaders], "methods")
        why = "within their 95% intervals" if first.row.seeds > 1 else "on one seed"
        return f"{names} tie on {where}, {why}. {name} {score}."
    second, seeds = others[0].row.series, "" if first.row.seeds > 1 else ", on one seed"
    behind = f"against {_number(ranking, others[0])} for {second.label}"
    if others[0].score is None:
        behind = f"while {second.label} {'misses that' if second.best else second.fate}"
    return f"{name} wins on {where}{seeds}: it {score}, {behind}."


def _winner(ranking: Ranking) -> str | None:
    leaders = ranking.leaders
    return leaders[0].row.series.label if len(leaders) == 1 and not ranking.doubt else None


def _sentences(found: Sequence[Ranking]) -> list[str]:
    if len(found) <= _MOST_SENTENCES:
        return list(map(sentence, found))
    if all(len(ranking.entries) == 1 for ranking in found):
        return [f"The table has the best setting in each of {len(found)} cases."]
    wins = Counter(filter(None, map(_winner, found)))
    parts = [f"{name} wins {count}" for name, count in wins.most_common()]
    if undecided := len(found) - wins.total():
        parts.append(f"{undecided} {'has' if undecided == 1 else 'have'} no single winner")
    return [f"Of {len(found)} comparisons, {'; '.join(parts)}."]


def _score(ranking: Ranking, entry: Entry) -> str:
    best = entry.row.series.best
    if entry.score or ranking.accuracy is None:
        return _number(ranking, entry, ends=True)
    if best is None:
        return entry.row.series.fate
    return "missed" if best.has(str(ranking.unit)) and best.has(ranking.metric) else "-"


def _table(found: Sequence[Ranking]) -> str:
    goals = {_goal(ranking) for ranking in found if ranking.accuracy is not None}
    lines = []
    for ranking in found:
        for entry in ranking.entries:
            row, final = entry.row, f"Final {_metric(ranking)}"
            line = {"Problem": ranking.title} if len(found) > 1 else {}
            line["Method"] = row.series.label
            if ranking.unit is None:
                line[final] = _score(ranking, entry)
            elif len(goals) == 1:
                line[f"{ranking.unit.capitalize()} to {min(goals)}"] = _score(ranking, entry)
            elif ranking.accuracy is not None:
                line |= {ranking.unit.capitalize(): _score(ranking, entry), "To": _goal(ranking)}
            line["Step size"] = best_text(row, note=False)
            line.setdefault(final, final_text(row, ranking.metric, ends=False))
            line["Passes run"] = "-" if row.budget is None else f"{row.budget:.4g}"
            lines.append(line | {"Seeds": str(row.seeds or "-"), "Note": row.note})
    fullest_first = sorted(lines, key=len, reverse=True)
    columns = dict.fromkeys(name for line in fullest_first for name in line if line[name])
    cells = ([line.get(name, "-") for name in columns] for line in lines)
    return markdown_table(list(map(escape, columns)), cells, aligned=True)


def result(table: Table) -> str:
    """Return the sentences and the table, in Markdown that also reads well as plain text."""
    found = rankings(table)
    return "\n\n".join([*map(escape, _sentences(found)), _table(found), escape(f"{table.tuning}.")])


def what_was_swept(study: RunSet) -> str:
    """Return a title such as "RR_SAGA and RR_SVRG on w8a, over lam and 3 step sizes"."""
    runs = [run for place, run in study.placed if place.origin != "rerun"] or study.over
    methods = list(dict.fromkeys(run.record.label for run in runs))
    data = list(dict.fromkeys(run.record.dataset for run in runs))
    keys = varying_keys([run.config for run in runs])
    swept = [key.split(".", 1)[-1] for key in keys if not _SAID_OTHERWISE.fullmatch(key)]
    if "lr" in keys:
        swept.append(f"{len({run.config['lr'] for run in runs} - {None})} step sizes")
    title = f"{listed(methods, 'methods')} on {listed(data, 'problems')}"
    return f"{title}, over {listed(swept, 'keys')}" if swept else title
