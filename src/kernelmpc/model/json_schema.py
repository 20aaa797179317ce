"""The JSON Schema of a problem file, for completion and help in editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from kernelmpc.model.schema import UNBOUNDED, Spec

_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class _AsWritten(GenerateJsonSchema):
    """An expression may stand for any number, and a number for any text."""

    def float_schema(self, schema: Any) -> JsonSchemaValue:
        return super().float_schema(schema) | {"type": ["number", "string"]}

    def int_schema(self, schema: Any) -> JsonSchemaValue:
        return super().int_schema(schema) | {"type": ["integer", "string"]}

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        section = super().model_schema(schema)
        section["required"] = [key for key in section.get("required", []) if key != "name"]
        # A section that is left empty has its defaults.
        section["type"] = "object" if section["required"] else ["object", "null"]
        for key in section["properties"].values():
            key |= {word: key.pop(short) for short, word in _BOUNDS.items() if short in key}
        return section

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        if schema.get("default") in (None, UNBOUNDED):
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> JsonSchemaValue:
    """The keys of a problem file, with their descriptions and defaults, as JSON Schema 2020-12."""
    schema = Spec.model_json_schema(schema_generator=_AsWritten)
    return {"$schema": _AsWritten.schema_dialect} | schema | {"title": "kernelmpc problem file"}
