"""Numbers and expressions in titles, legends and tables, as mathematics for LaTeX or Matplotlib."""

import re
from collections.abc import Callable

from shufflevr.engine.columns import GRADIENT_MAPPING, WEIGHTED_ACCURACY

CAPTIONS = {
    "grad_norm_sq": r"$\|\nabla P(w)\|^2$",
    GRADIENT_MAPPING: "Squared gradient mapping",
    "loss_residual": r"$P(w) - P_*$",
    "mean_grad_norm_sq": r"Mean of $\|\nabla P(w)\|^2$ so far",
    "distance_sq": r"$\|w - w_*\|^2$",
    "loss": r"$P(w)$",
    "direction_norm_sq": r"$\|v\|^2$",
    "direction_error_sq": r"$\|v - \nabla P(w)\|^2$",
    "epoch_lr": "The epoch's step size",
    "epoch_m": "The epoch's rows",
    "test_loss": "Held-out loss",
    "test_accuracy": "Held-out accuracy",
    WEIGHTED_ACCURACY: "Held-out weighted accuracy",
}
_SYMBOLS = {"lam": r"\lambda", "l1": r"\ell_1"}
_EXPRESSION = re.compile(r"(?:\d\.?|\.\d|e[-+]?\d|sqrt|log|epochs|mu|L_mean|m0|[nmL()*/+ -]|\^\d)+")


def expression(text: str) -> str | None:
    """Return the mathematics for a text such as 1e-05 or 0.5/L, or None for any other text."""
    if not _EXPRESSION.fullmatch(text):
        return None
    text = re.sub(r"\^([\d.]+)", r"^{\1}", text)
    text = re.sub(r"([\d.]+)e([-+]?\d+)", _power_of_ten, text)
    text = re.sub(r"sqrt\(([^()]*)\)", r"\\sqrt{\1}", text).replace("sqrt(", r"\mathrm{sqrt}(")
    text = text.replace("log", r"\log").replace("epochs", r"\mathrm{epochs}")
    text = text.replace("m0", "m_0").replace("L_mean", r"\bar{L}")
    return "$" + text.replace("mu", r"\mu ").replace("*", r"\cdot ") + "$"


def _power_of_ten(match: re.Match[str]) -> str:
    factor = "" if match[1] == "1" else rf"{match[1]}{{\times}}"
    return f"{factor}10^{{{int(match[2])}}}"


def step(text: str, escape: Callable[[str], str]) -> str:
    """Take a setting's text: its step, and then any other tuned values."""
    if text == "-":
        return "--"
    first, comma, rest = text.partition(", ")
    return (expression(first) or escape(first)) + escape(comma + rest)


def title(text: str, escape: Callable[[str], str]) -> str:
    """Take a title that we made, such as "w8a, lam=1e-05"."""
    name, *settings = text.split(", ")
    parts = [escape(name)]
    for setting in settings:
        key, _, value = setting.partition("=")
        as_math = expression(value) if key in _SYMBOLS else None
        parts.append(f"${_SYMBOLS[key]}={as_math[1:]}" if as_math else escape(setting))
    return ", ".join(parts)
