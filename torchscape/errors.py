"""The error that bad input raises, and the messages that several places share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the remedy."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known word nearest to a misspelt one, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def check_count(value: object, name: str, least: int = 1) -> None:
    if not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def no_equations(subject: str) -> InputError:
    """For a landscape without a model."""
    return InputError(
        f"{subject} needs the model's equations. A barrier table has none; for a model written in Python, use "
        "torchscape.open(folder, model=...) or --model."
    )


def described(error: BaseException) -> str:
    """For work that goes on without the piece that failed."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
