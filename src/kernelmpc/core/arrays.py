"""The array type that the library passes around."""

import io
from base64 import b64decode, b64encode
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray


class _Stored:
    """Lets Pydantic store any dataclass of arrays, each with its shape, its type and every bit."""

    @staticmethod
    def __get_pydantic_core_schema__(*_: object) -> Any:
        from pydantic_core import core_schema

        def write(array: NDArray[Any]) -> str:
            np.save(file := io.BytesIO(), array)
            return b64encode(file.getvalue()).decode()

        def read(value: object) -> object:
            return np.load(io.BytesIO(b64decode(value))) if isinstance(value, str) else value

        writer = core_schema.plain_serializer_function_ser_schema(write, when_used="json")
        return core_schema.no_info_plain_validator_function(read, serialization=writer)


Array = Annotated[NDArray[Any], _Stored]
