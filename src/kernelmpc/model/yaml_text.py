"""A problem file's bytes as nested text, with the line of every key.

Scalars stay text, so YAML never turns `on` into a boolean or `1e-5` into a string that is no
number. The schema gives them their types.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.model import size_limits

DECIMAL_COMMA = "Write decimals with a point (0.5), not a comma (0,5)."
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and web pages put in place of spaces, minus signs and quotes.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212“”‘’", "  -\"\"''", "\ufeff\u200b\x1a")


def decode(raw: bytes, notices: list[str]) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or, failing those, the Western Windows code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ProblemError((), f"the file is not valid {encoding}: {error.reason}") from None
        text = raw.decode("cp1252", errors="replace")
        line = raw.count(b"\n", 0, error.start) + 1
        notices.append(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252. "
            "If a name or unit looks wrong, save the file as UTF-8."
        )
    text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return re.sub(r"[ \t]*(\r\n|\r|\n)", "\n", text)


@dataclass
class Document:
    """Dicts, lists, strings and None, with the line on which each key stands."""

    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)

    def line(self, key: Key) -> int | None:
        """The line of a key, or of its closest parent that the file has."""
        return next(
            (self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), None
        )


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.lines: dict[Key, int] = {}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def node(self, event: Any, key: Key) -> Any:
        line = event.start_mark.line + 1
        self.lines.setdefault(key, line)
        before = self.values
        self.values += 1
        if len(key) > size_limits.YAML_DEPTH:
            raise ProblemError(key[:3], f"nested more than {size_limits.YAML_DEPTH} deep", line)
        value: Any
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise ProblemError(key, f"*{event.anchor} refers to no earlier anchor", line)
            value, size = self.anchors[str(event.anchor)]
            self.values += size
        elif isinstance(event, yaml.ScalarEvent):
            empty = not event.style and event.value in ("", "~", "null")
            value = None if empty else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.node(item, (*key, i)) for i, item in enumerate(self.items())]
        else:
            value = self.mapping(key)
        if self.values > size_limits.YAML_VALUES:
            raise ProblemError(
                key, f"the file has more than {size_limits.YAML_VALUES} values", line
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.values - before
        return value

    def items(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, key: Key) -> dict[str, object]:
        found: dict[str, object] = {}
        for event in self.items():
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise ProblemError(key, "a key must be plain text", line)
            name = event.value.strip()
            if name in found:
                first = self.lines[(*key, name)]
                cause = f"duplicate key, first given on line {first}. Remove or rename one."
                raise ProblemError((*key, name), cause, line)
            self.lines[(*key, name)] = line
            value = self.node(next(self.events), (*key, name))
            if value is None and found and name[:1].isdigit():
                # Inside braces, YAML reads `margin: 0,5` as `margin: 0` and a key `5`.
                cause = f"a stray ',{name}' follows the value. {DECIMAL_COMMA}"
                raise ProblemError((*key, list(found)[-1]), cause, line)
            found[name] = value
        merged = found.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise ProblemError((*key, "<<"), "only a mapping can be merged")
            found = found | {k: v for k, v in defaults.items() if k not in found}
        return found


def parse(text: str) -> Document:
    """Read the one YAML document of a problem file."""
    builder = _Builder(yaml.parse(text, Loader=yaml.BaseLoader))
    try:
        roots = [builder.node(e, ()) for e in builder.events if isinstance(e, yaml.NodeEvent)]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = f"not valid YAML: {error.problem}"
        if error.context and error.context_mark:
            cause += f" ({error.context}, from line {error.context_mark.line + 1})"
        if "\\t" in cause:
            cause += ". Use spaces, not tabs."
        raise ProblemError((), cause, mark.line + 1 if mark else None) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ProblemError((), "the file holds a control character; is it text?", line) from None
    roots = [root for root in roots if root is not None]
    if len(roots) > 1:
        raise ProblemError((), "the file holds several YAML documents; keep one problem in a file")
    if not roots or not isinstance(roots[0], dict):
        raise ProblemError((), "expected the keys plant, states, inputs, mpc and verify")
    return Document(roots[0], builder.lines)
