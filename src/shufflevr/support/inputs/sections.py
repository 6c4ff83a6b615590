"""Groups of config keys, and short messages for the mistakes in them."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from shufflevr.support.errors import InputError, suggest
from shufflevr.support.inputs.keys import flatten


def _count(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a whole number")
    return value


def listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _text(value: Any) -> Any:
    # Hydra reads a file named 2024 as a number.
    return str(value) if isinstance(value, int | float) else value


Count = Annotated[int, BeforeValidator(_count)]
Text = Annotated[str, BeforeValidator(_text)]


class Section(BaseModel):
    """A group of config keys. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Kind = TypeVar("Kind", bound=Section)


def validated(kind: type[Kind], values: dict[str, Any], group: str | None = None) -> Kind:
    """Return the values as a section, or refuse them. Messages put `group` before a key."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        mistake: Any = error.errors()[0]
        all_keys = dict.fromkeys(kind.model_fields) | values
        if group:
            mistake, all_keys = mistake | {"loc": (group, *mistake["loc"])}, {group: all_keys}
        raise InputError(_explain(mistake, all_keys)) from None


def _explain(mistake: Any, config: dict[str, Any]) -> str:
    context, path = mistake.get("ctx", {}), mistake["loc"]
    if isinstance(context.get("error"), InputError):
        return str(context["error"])
    nested = isinstance(config.get(path[0]), dict)
    key = ".".join(map(str, path[: 2 if nested else 1]))
    if mistake["type"] == "extra_forbidden":
        return f"Unknown key '{key}'.{suggest(key, set(flatten(config)) - {key})}"
    if mistake["type"] == "missing":
        return f"{key} is missing. Add it to the config."
    wanted = (
        mistake["msg"].removeprefix("Value error, ").removeprefix("Input ").partition(", unable")[0]
    )
    value = "its value" if key == "tracking.uri" else repr(mistake["input"])
    choices = context.get("expected", "").replace(" or ", ", ").replace("'", "").split(", ")
    return f"{key}: {value} {wanted}.{suggest(str(mistake['input']), choices)}"
