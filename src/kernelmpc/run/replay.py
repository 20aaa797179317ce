"""`kernelmpc replay`: whether a file, and so its certificate, still describes the machine."""

from pathlib import Path

import numpy as np

from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import load
from kernelmpc.core.progress import working
from kernelmpc.core.tables import Group, write_table
from kernelmpc.identification.fit import write_residuals
from kernelmpc.identification.membership import Membership, membership
from kernelmpc.identification.samples import Samples, measured_names, read_samples
from kernelmpc.model.model import Model
from kernelmpc.model.schema import Logs, Spec, preview_name
from kernelmpc.run import figure_style
from kernelmpc.run.command import workflow_folder
from kernelmpc.run.figure_fit import fit_figure
from kernelmpc.run.fitting import errors_in_words
from kernelmpc.run.results_folder import outdated
from kernelmpc.run.settings import Settings

_STATUSES = {1: "outside what the certified runs saw", 2: "a reading was not used"}


def _verdict(found: Membership, spec: Spec, log: str) -> list[str]:
    errors = errors_in_words(found.inside.rms(), spec.units)
    if found.holds:
        lines = [f"EXPLAINED: a plant in the file's ranges follows {log} within {errors}."]
        return lines + [f"This log says little of {' and '.join(found.open)}."] * bool(found.open)
    lines = [
        f"NOT EXPLAINED: no plant in the file's ranges follows {log}. The best is off by {errors}."
    ]
    moved = [f"{name} has moved to about {value:.3g}" for name, value in found.moved.items()]
    if found.missed:
        readings = " and ".join(found.missed)
        lines.append(f"Wider ranges miss {readings} too. Check units, signs and wild readings.")
    else:
        lines.append(f"{(', or else ' if found.either else ', and ').join(moved)}.")
    return [*lines, "A certificate for this file does not speak of that machine."]


def _controller_lines(
    controller: Controller, model: Model, samples: Samples, output: Path
) -> list[str]:
    """Step the controller along the log, telling it what the actuator really got."""
    spec, running, steps = model.spec, controller.start(), np.arange(len(samples.drive))
    log, times = samples.log, steps * spec.plant.dt
    columns = {}
    for i, name in enumerate(measured_names(model)):
        if (seen := samples.seen[:, i]).any():
            columns[name] = np.interp(steps, steps[seen], samples.readings[seen, i])
            # Between the rows of a slow log there were readings. A bad row stays one.
            bad = log.time[~np.isfinite(log.values[name])]
            columns[name][np.isin(steps, np.round(bad / spec.plant.dt)) & ~seen] = np.nan
    for i, (name, item) in enumerate(spec.parameters.items()):
        for k in range(item.preview if name in log.values else 0):
            ahead = np.minimum(steps + k, steps[-1])
            columns[preview_name(name, k)] = samples.drive[ahead, model.nu + i]
    if missing := [name for name in running.readings if name not in columns]:
        return [
            f"The controller is not replayed, since logs.columns lacks {' and '.join(missing)}."
        ]
    applied, proposed, status = samples.drive[:, : model.nu], [], np.zeros(len(steps), int)
    running.applied(applied[0])
    for k, y in enumerate(np.transpose([columns[name] for name in running.readings])):
        proposed.append(running(y))
        status[k] = running.status
        running.applied(applied[k])
    groups: dict[str, Group] = {
        "time": times,
        "status": status,
        "applied": (model.inputs, applied),
        "proposed": ([f"{name}_proposed" for name in model.inputs], np.array(proposed)),
    }
    write_table(output, groups, model.inputs)
    lines = [f"The controller's status is 0 in {np.sum(status == 0):,} of {len(steps):,} steps."]
    for code, meaning in _STATUSES.items():
        if len(when := times[status == code]):
            span = f"{when[0]:g} to {when[-1]:g} {spec.plant.time_unit}"
            lines.append(f"It is {code} ({meaning}) in {len(when):,}, from {span}.")
    return [*lines, f"Its own inputs are in {output}."]


def replay(problem: Path, log: Path) -> bool:
    """Print whether some plant in the file's ranges explains the log, and return that."""
    settings = Settings(problem, {}, workflow_folder() / "scripts")
    spec, model, results = settings.spec, settings.model, Path("results", settings.spec.name)
    with settings.file.locating(), working("replaying the log"):
        samples = read_samples(log, spec.logs or Logs(files=[str(log)]), model)
        found = membership(model, samples)
    lines, folder = _verdict(found, spec, log.name), results / "replay"
    write_residuals(folder / "residuals.parquet", [found.inside])
    figure = fit_figure(folder / "residuals.parquet", spec)
    figure_style.save(figure, [folder / "replay.png"], spec.figures.dpi)
    lines.append(f"The log and the best plant in the ranges are drawn in {folder / 'replay.png'}.")
    (output := folder / "controller.parquet").unlink(missing_ok=True)
    if outdated(results, settings.key("design")):
        lines.append(f"The controller in {results}/ is not replayed, since it is not this file's.")
    elif (results / "certificate.json").exists():
        lines += _controller_lines(load(results / "controller.json"), model, samples, output)
    print("\n".join(lines))
    return found.holds
