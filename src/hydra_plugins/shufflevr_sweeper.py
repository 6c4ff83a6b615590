"""shufflevr's sweeper. Hydra accepts one only from this namespace, and imports it in every app."""

from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class ResumableSweeper(Sweeper):
    """Takes `params` as Hydra's basic sweeper does, and `grids`: such params for each `algo`."""

    def __init__(
        self, params: dict[str, Any] | None = None, grids: dict[str, Any] | None = None, **rest: Any
    ) -> None:
        self._params, self._grids, self._unknown = params, grids or {}, list(rest)

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self._setting = {"master": config, "context": hydra_context, "task": task_function}

    def sweep(self, arguments: list[str]) -> None:
        from shufflevr.cli.commands.app import sweep
        from shufflevr.support.errors import InputError

        if self._unknown:
            raise InputError(
                f"Our sweeper has only params and grids. Remove hydra.sweeper.{self._unknown[0]}."
            )
        sweep(params=self._params, grids=self._grids, typed=arguments, **self._setting)
