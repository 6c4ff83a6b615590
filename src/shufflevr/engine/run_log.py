"""The log of a run: it records the metrics of methods and solvers, and ends their runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from shufflevr.engine.backends.base import Fallback, Reason
from shufflevr.engine.callbacks import Callbacks, resolve_optimum
from shufflevr.engine.inner import InnerPoints
from shufflevr.engine.monitor import Monitor, metric_meanings, noise_floors
from shufflevr.engine.result import Result, Status
from shufflevr.engine.rounding.check import RoundingChecks
from shufflevr.engine.state import RunState
from shufflevr.methods.base import built_in
from shufflevr.problems import Optimum
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.term_checks import has_changed
from shufflevr.support.terminal.progress import progress_bar

_SECONDS_TO_LOG_AFTER_INTERRUPT = 0.5


class Progress:
    """What outlasts a restart: which log holds each run, and what the caller has been told."""

    def __init__(self, runs: int) -> None:
        self.latest: dict[int, tuple[RunLog, int]] = {}  # with the run's number in that log
        self.epochs_reported = [0] * runs

    def results(self, status: Status = "interrupted") -> list[Result]:
        """Return the runs as they stand. Those that have not ended get this `status`."""
        return [log.result(run, status) for log, run in self.latest.values()]


class RunLog:
    """Records the runs of one state, which have these `numbers` in `progress`.

    Within `opened`, call `add_point` after each epoch for as long as any run is `going`.
    """

    def __init__(
        self,
        state: RunState,
        optimum: Optimum | NoOptimum,
        callbacks: Callbacks,
        progress: Progress,
        numbers: list[int],
    ) -> None:
        self._state, self._plan, self._callbacks = state, state.plan, callbacks
        self._progress, self._numbers = progress, numbers
        self._monitor = Monitor(state, optimum)
        self._checks = RoundingChecks(state, self._monitor)
        self._inner = InnerPoints(state, self._monitor) if state.plan.inner_every else None
        self._ended: dict[int, Result] = {}
        self._reported_obstacle = ""
        self.restarts: dict[int, Fallback] = {}  # the runs that must begin again, and why
        for run, number in enumerate(numbers):
            progress.latest.setdefault(number, (self, run))

    @property
    def going(self) -> list[int]:
        """The runs that have not ended."""
        return [k for k in range(len(self._state.steps)) if k not in self._ended]

    def abandon(self, run: int, signal: Fallback) -> None:
        """Give a run up. Its epochs so far stand until its restart has logged a point."""
        self.restarts[run] = signal
        self._ended[run] = self.result(run, "interrupted")
        self._state.retire(run)

    @contextmanager
    def opened(self) -> Iterator[None]:
        plan = self._plan
        total = None if plan.max_passes or plan.is_solver else plan.epochs
        unit = "point" if plan.is_solver else "epoch"
        with progress_bar("Solving", total, unit, show=self._callbacks.progress) as self._bar:
            try:
                self._monitor.log(self.going)
                self._progress.latest |= {
                    number: (self, k) for k, number in enumerate(self._numbers)
                }
                self._end_those_that_are_over()
                yield
            except KeyboardInterrupt:
                if self._monitor.seconds_per_log < _SECONDS_TO_LOG_AFTER_INTERRUPT:
                    self._monitor.log(self.going)
                raise
            self._monitor.log(self.going)  # a solver may stop by itself
            for run in self.going:
                self._end(run)

    def add_point(self) -> None:
        state, monitor = self._state, self._monitor
        if state.obstacle and state.obstacle != self._reported_obstacle:
            self._reported_obstacle = state.obstacle
            self._callbacks.not_compiled(state.obstacle)
        if self._inner:
            self._inner.end_epoch()
        monitor.log([run for run in self.going if self._is_due(run)])
        for run in filter(self._checks.is_mismatched, self.going):
            self.abandon(run, Fallback(Reason.MISMATCH))
        reported = self._progress.epochs_reported
        if any(state.epochs > reported[self._numbers[run]] for run in self.going):  # only once
            for run in self.going:
                reported[self._numbers[run]] = state.epochs
            self._report()
        self._end_those_that_are_over()

    def _is_due(self, run: int) -> bool:
        state, every = self._state, self._plan.log_every
        has_passed_a_mark = state.epochs // every > self._monitor.rows[run][-1]["epoch"] // every
        return has_passed_a_mark or state.is_spent() or not state.finite()[run]

    def _report(self) -> None:
        """Report the point to the callbacks, and follow any change they make to the problem."""
        state, problem = self._state, self._plan.given_problem
        error = self._monitor.rows[0][-1]["grad_norm_sq"]
        if self._callbacks.progress:
            self._bar.set_postfix_str(f"grad_norm_sq {error:.1e}", refresh=False)
            self._bar.update()
        before = dict(vars(problem))
        self._callbacks.after_epoch(state.epochs, lambda: state.weights(0), self._progress.results)
        public = {name: value for name, value in vars(problem).items() if name[0] != "_"}
        was_set = any(value is not before.get(name) for name, value in public.items())
        if was_set or (self._callbacks.may_edit and has_changed(problem)):
            state.follow_edit()
            self._checks.problem_was_edited = True
            self._monitor.optimum = resolve_optimum(self._plan, self._callbacks)

    def _end_those_that_are_over(self) -> None:
        for run in self.going:
            if self._state.is_spent() or self._monitor.should_stop(run):
                self._end(run)

    def _end(self, run: int) -> None:
        result = self.result(run, "diverged" if self._monitor.diverged(run) else "finished")
        verdict, why = self._checks.verdict(run)
        self._ended[run] = replace(result, rounding_check=verdict, _why_unconfirmed=why)
        self._state.retire(run)

    def result(self, run: int, status: Status) -> Result:
        """Return a run as it stands. If it has not ended, it gets this `status`."""
        if run in self._ended:
            return self._ended[run]
        plan, state, best = self._plan, self._state, self._monitor.best
        history, lr = self._monitor.history(run), state.steps[run]
        if not state.has_a_count():
            del history["grad_evals"]
        method = built_in(plan.method)
        if method and plan.theory_applies and history:
            history |= method.theory_bounds(plan.problem, plan.sampler_name, plan.m, lr, history)
        why_no_residual = "the problem has no loss" if best else str(self._monitor.optimum)
        return Result(
            weights=state.weights(run),
            history=history,
            status=status,
            epochs=state.epochs,
            lr=lr,
            m=plan.m,
            label=plan.label,
            optimal_loss=best.loss if best else None,
            no_residual=None
            if "loss_residual" in history or (best and not history)
            else why_no_residual,
            path=state.path,
            obstacle=state.obstacle,
            audit=state.audit,
            method=state.method,
            _n=plan.given_problem.n,
            _meanings=metric_meanings(plan),
            _floors=noise_floors(plan, best),
            inner=self._inner.table() if self._inner else {},
            _cautions=(*state.cautions, *(self._inner.cautions() if self._inner else ())),
            _favours_some_rows=state.favours_some_rows(),
            _ignores_l1=state.ignores_the_term(),
        )
