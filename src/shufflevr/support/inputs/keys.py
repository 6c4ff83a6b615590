"""Nested configs as dotted keys."""

from typing import Any

Keys = dict[str, Any]  # a config, or a part of one: which keys it has depends on the user


def flatten(config: Keys, prefix: str = "") -> Keys:
    """Return dotted keys, as they are typed: `algo.name` is `algo`."""
    flat: Keys = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix[:-1] if prefix and key == "name" else f"{prefix}{key}"] = value
    return flat
