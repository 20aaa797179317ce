"""The report's tables that set the law beside its MPC."""

import numpy as np

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.certify.claim import counted
from kernelmpc.model.model import Model
from kernelmpc.run.report_tables import Cell, Speed, Table, labelled
from kernelmpc.run.summary_words import duration, seconds, size

_REFERENCES = {
    "target": "its target",
    "steady_state": "its steady state",
    "mpc_rest": "where the MPC rests",
    "mpc_run": "the MPC's run",
}


def overview_table(c: Certificate, model: Model, speed: Speed | None) -> Table:
    """Speed, size, failures and cost."""
    stored = (c.numbers or 0) * np.dtype(c.precision).itemsize
    variables = model.spec.mpc.horizon * (len(model.moving) + model.nu)
    law = f"{counted(c.points, 'point')}, {stored:,} bytes"
    rows: list[list[Cell]] = [["size", law, f"{variables:,} variables to solve for"]]
    if speed:
        faster = f"{float(f'{speed.mpc / speed.law:.2g}'):,.0f} times as fast"
        rows.insert(0, ["a call, on this computer", f"{seconds(speed.law)}, {faster}"])
        rows[0].append(f"{seconds(speed.mpc)}, by IPOPT")
    for plants, contest in c.beside_mpc.items():
        where = {"drawn": " on drawn plants", "nominal": " on the nominal plant"}[plants]
        both = contest.law, contest.mpc
        rows += [
            [f"{contest.runs} runs{where if len(c.beside_mpc) > 1 else ''}", "", ""],
            ["… break a limit or diverge", *(who.unsafe for who in both)],
            ["… are safe, but do not settle", *(who.unsettled for who in both)],
            ["… cost on average, where both are safe", *(who.cost for who in both)],
        ]
    return Table(["", "this controller", "its MPC"], rows)


def tracking_table(c: Certificate) -> Table:
    """Each output's median and largest error, when the cost ends and when the run does."""
    times = {"at_steps": c.steps, "at_end": c.length} if c.settling else {"at_steps": c.steps}
    rows: list[list[Cell]] = []
    for name, output in c.tracking.items():
        errors = [getattr(who, time) for time in times for who in (output.law, output.mpc)]
        sizes = [f"{size(error.median)} ({size(error.max)})" for error in errors]
        rows.append([labelled(name, c.units), _REFERENCES[output.reference], *sizes])
    columns = [f"{who} at {duration(c, step)}" for step in times.values() for who in ("law", "MPC")]
    return Table(["", "from", *columns], rows)


def stress_table(c: Certificate) -> Table:
    """For each fault, the runs that fail, and the output that the law leaves furthest off."""
    rows: list[list[Cell]] = []
    for stress in c.stress.values():
        both, offset = (stress.law, stress.mpc), None
        for name in stress.unsettled[:1]:
            sizes = (size(who.offset[name], c.units.get(name, "")) for who in both)
            offset = "{}: {} ({})".format(name, *sizes)
        unsafe = "{:.0f} % ({:.0f} %)".format(*(100 * who.bad_share for who in both))
        restless = "{:.0f} % ({:.0f} %)".format(*(100 * (who.unsettled_share or 0) for who in both))
        rows.append([stress.fault, unsafe, restless, offset])
    return Table(["with", "break a limit or diverge", "do not settle", "end off target"], rows)
