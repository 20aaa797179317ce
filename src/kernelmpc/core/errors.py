"""Errors that are the user's to fix, and so are shown without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

Key = tuple[str | int, ...]


class KernelMpcError(ValueError):
    """Bad input: a problem file, a stored file or an argument."""


class ProblemError(KernelMpcError):
    """A fault in a problem file, tied to the key at which it can be mended."""

    def __init__(self, key: Key, cause: str, line: int | None = None) -> None:
        self.key, self.cause, self.line = key, cause, line
        super().__init__(f"{dotted(key)}: {cause}" if key else cause)


def dotted(key: Key) -> str:
    """Spell a key as users read it, such as `states.x.bounds[0]`."""
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in key).removeprefix(".")


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or lists them all."""
    known = list(choices)
    close = [c for c in known if c.lower() == word.lower()] or get_close_matches(word, known, 1)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(known[:30])}." if known else ""
