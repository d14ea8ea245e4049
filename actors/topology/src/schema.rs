//! The JSON Schema of the file, for editors.

use serde_json::{Map, Value, json};

use crate::keys::{self, Keys, Shape};

/// The schema as it stands in `docs/topology.schema.json`.
pub fn json_schema() -> String {
    let mut schema = fields(keys::FILE);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "worldtree topology".into();
    schema["definitions"] = json!({"domain": fields(keys::DOMAIN)});
    // The order of keys must not depend on which features serde_json was built with.
    schema.sort_all_objects();
    format!("{schema:#}\n")
}

fn fields(keys: Keys) -> Value {
    let properties: Map<_, _> = (keys.iter())
        .map(|key| {
            let mut property = shape(&key.shape);
            property["description"] = key.help.into();
            (key.name.to_owned(), property)
        })
        .collect();
    let mut schema = json!({"type": ["object", "null"], "properties": properties, "additionalProperties": false});
    let required: Vec<_> = keys
        .iter()
        .filter(|key| key.required)
        .map(|key| key.name)
        .collect();
    if !required.is_empty() {
        schema["type"] = "object".into();
        schema["required"] = required.into();
    }
    schema
}

fn shape(form: &Shape) -> Value {
    // An editor takes the names `010` and `no` for a number and a boolean.
    let scalar = ["string", "number", "boolean"];
    let named = |each: Value| json!({"type": ["object", "null"], "additionalProperties": each});
    match form {
        Shape::Text => json!({"type": scalar}),
        Shape::Flag => json!({"type": "boolean"}),
        Shape::Duration => {
            json!({"type": ["string", "number"], "examples": ["500ms", "30s", "1h30m", "2d"]})
        }
        Shape::Size => {
            json!({"type": ["string", "number"], "examples": ["512KiB", "10MB", "1.5 GiB"]})
        }
        Shape::Number(low, high) => json!({"type": "number", "minimum": low, "maximum": high}),
        Shape::Whole(low, high) => json!({"type": "integer", "minimum": low, "maximum": high}),
        Shape::Numbers(numbers) => json!({"enum": numbers}),
        Shape::Words(words) => json!({"enum": words}),
        Shape::Coordinates => {
            let degrees = |most: i32| json!({"type": "number", "minimum": -most, "maximum": most});
            json!({"type": "array", "items": [degrees(90), degrees(180)], "minItems": 2, "maxItems": 2})
        }
        Shape::Texts => {
            json!({"type": ["array", "string", "number", "boolean", "null"], "items": {"type": scalar}})
        }
        Shape::List(keys) => json!({"type": "array", "items": fields(keys)}),
        Shape::Fields(keys) => fields(keys),
        Shape::Named(keys) => named(fields(keys)),
        Shape::NamedTexts => named(json!({"type": ["string", "number", "boolean", "null"]})),
        Shape::Domains => named(json!({"$ref": "#/definitions/domain"})),
        Shape::Either(short, long) => json!({"anyOf": [shape(short), shape(long)]}),
    }
}
