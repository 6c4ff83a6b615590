"""What a problem says of a keyword that it does not take, such as one of scikit-learn's."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from shufflevr.support.errors import InputError, suggest

Init = TypeVar("Init", bound=Callable[..., None])
_INSTEAD = {
    "C": " Use lam=1/(C*n).",
    "alpha": " Use lam for an l2 penalty, and l1 for an l1 penalty.",
    **dict.fromkeys(("penalty", "l1_ratio"), " Use lam, l1 or term."),
}


class UnknownKeyword(InputError, TypeError):
    pass


def naming_unknown_keywords(init: Init) -> Init:
    accepted = [name for name in inspect.signature(init).parameters if name != "self"]

    @wraps(init)
    def checked(self: Any, *arguments: Any, **keys: Any) -> None:
        for key in keys.keys() - set(accepted):
            fix = _INSTEAD.get(key) or suggest(key, accepted) or f" It takes {', '.join(accepted)}."
            raise UnknownKeyword(f"{type(self).__name__} takes no '{key}'.{fix}")
        init(self, *arguments, **keys)

    return cast(Init, checked)
