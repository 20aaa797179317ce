"""Flipping single signs in exported C, to see whether its self-test notices."""

import re
import subprocess
from pathlib import Path

# A binary + or -, or the sign of a number or a name. Not ++, --, ->, or an exponent's sign.
_SIGN = re.compile(r"(?<= )[-+](?=[ =])|(?<![-\w])-(?=[\w(])")
_NO_CODE = re.compile(r"/\*.*?\*/|^#[^\n]*|^typedef[^\n]*", re.DOTALL | re.MULTILINE)
# A file's name, and a place in it.
Flip = tuple[str, int]


def flips(files: dict[str, str]) -> list[Flip]:
    """Each place where a sign stands, but for the self-test's own."""
    places = []
    for name, text in files.items():
        if name.endswith(".c") and not name.endswith("_selftest.c"):
            code = _NO_CODE.sub(lambda found: " " * len(found[0]), text)
            places += [(name, sign.start()) for sign in _SIGN.finditer(code)]
    return places


class Mutants:
    """Builds of these files in a folder, each with one sign flipped."""

    def __init__(self, folder: Path, files: dict[str, str]) -> None:
        self._folder, self._files = folder, files
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        self._sources = [name for name in files if name.endswith(".c")]
        self._compile("-c", *self._sources)

    def _compile(self, *words: str) -> None:
        subprocess.run(["cc", "-w", "-fPIC", *words], cwd=self._folder, check=True)

    def build(self, flip: Flip | None, output: str, *flags: str) -> Path:
        """The program, or with `-shared` the library. Without a flip it is the original."""
        name, at = flip or (self._sources[0], 0)
        text = self._files[name]
        if flip:
            text = text[:at] + {"+": "-", "-": "+"}[text[at]] + text[at + 1 :]
        (self._folder / "mutant.c").write_text(text, encoding="utf-8")
        others = [f"{other[:-1]}o" for other in self._sources if other != name]
        self._compile(*flags, "mutant.c", *others, "-lm", "-o", output)
        return self._folder / output

    def passes(self, flip: Flip | None) -> bool:
        # A flipped index may make the program loop for ever.
        limited = ["sh", "-c", 'ulimit -t 1; exec "$0"', str(self.build(flip, "test"))]
        return subprocess.run(limited, capture_output=True).returncode == 0
