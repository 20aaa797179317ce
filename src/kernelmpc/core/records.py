"""The base of all that is stored as JSON."""

from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from kernelmpc.core.arrays import Array

# An array as a field. JSON's null stands for NaN.
Numbers = Annotated[
    Array,
    PlainValidator(lambda values: np.array(values, float)),
    PlainSerializer(lambda array: array.tolist()),
]


class Record(BaseModel):
    """A frozen record. In JSON, a number that is not finite is written as a string."""

    model_config = ConfigDict(frozen=True, defer_build=True, ser_json_inf_nan="strings")

    def updated(self, **fields: object) -> Self:
        return self.model_copy(update=fields)
