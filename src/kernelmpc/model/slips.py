"""Notices of what is valid in a problem file, but most likely a slip."""

import re
from collections.abc import Collection, Iterator

import casadi as ca

from kernelmpc.model.channels import ChannelSummary, channels_of
from kernelmpc.model.equations import column
from kernelmpc.model.expressions import names_in
from kernelmpc.model.model import Model

# A name that stands only here has no effect on the controller.
_NO_USE = ("name", "unit", "logs", "sweep", "figures")
_POWER_OF_TEN = re.compile(r"([\d.]+)e-([\d.]+)\s*\*\s*s\b")


def _texts(data: object) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    elif isinstance(data, dict):
        yield from _texts([value for key, value in data.items() if key not in _NO_USE])
    elif isinstance(data, list):
        for item in data:
            yield from _texts(item)


def _unused(model: Model, data: object) -> list[str]:
    spec, plant = model.spec, model.spec.plant
    used = {*spec.outputs}.union(*map(names_in, _texts([data, spec.model_dump()])))
    used |= {s.name() for s in ca.symvar(column(value for _, value in model.stated()))}
    groups: dict[str, Collection[str]] = {
        "parameters": spec.parameters,
        "disturbances": spec.disturbances,
        "uncertain": spec.uncertain,
    }
    keys = [f"{key}.{name}" for key, names in groups.items() for name in names if name not in used]
    if not plant.python:
        for key, names in (("constants", plant.constants), ("definitions", plant.definitions)):
            keys += [f"plant.{key}.{name}" for name in names if name not in used]
    effects = column([model.texts.field, *model.texts.outputs.values()])
    acting = {tap.name for _, tap in model.texts.delays.taps_in(effects)}
    keys += [f"inputs.{name}" for name in spec.inputs if name not in acting]
    if not keys:
        return []
    return [f"Nothing uses {', '.join(keys)}. Is a factor or a term missing?"]


def _suspect(channel: ChannelSummary, text: str) -> str | None:
    key = f"plant.transfer.{channel.output}"
    if channel.source is None:
        return f"A transfer function in {key} multiplies no variable, so it is a mere constant."
    if channel.gain == (0, 0) and (found := _POWER_OF_TEN.search(text)):
        return (
            f"In {key}, {channel.source} has a gain of 0, since {found[0]} is a small number "
            f"times s. For a dead time, write {found[1]}*exp(-{found[2]}*s)."
        )
    return None


def slips(model: Model, data: object) -> list[str]:
    """The notices. `data` is the file's nested text, in which numbers may name constants."""
    texts = model.spec.plant.transfer or {}
    suspects = (_suspect(channel, texts[channel.output]) for channel in channels_of(model))
    return [*dict.fromkeys(filter(None, suspects)), *_unused(model, data)]
