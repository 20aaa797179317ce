"""plants.parquet: how both controllers did on each plant that was drawn."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from kernelmpc.core.arrays import Array
from kernelmpc.core.tables import Group, read_table, write_table


@dataclass(frozen=True)
class DrawnPlants:
    """One row for each run.

    Attributes:
        names, constants: what is drawn once for a run, and its values (runs, names).
        cost, failed: (runs, 2), for the MPC and for the law. A run fails if it is unsafe or does
            not settle.
        nominal_cost: the MPC's, from the same start on the nominal plant.
    """

    names: list[str]
    constants: Array
    cost: Array
    failed: Array
    nominal_cost: Array

    def write(self, path: Path) -> None:
        groups: dict[str, Group] = {
            "constants": (self.names, self.constants),
            "cost": (["mpc_cost", "law_cost"], self.cost),
            "failed": (["mpc_failed", "law_failed"], self.failed),
            "nominal_cost": self.nominal_cost,
        }
        write_table(path, groups, self.names, constants=self.names)

    @classmethod
    def read(cls, path: Path) -> Self:
        groups, notes = read_table(path)
        return cls(notes["constants"], **groups | {"failed": groups["failed"] > 0})
