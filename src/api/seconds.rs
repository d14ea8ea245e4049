//! A duration on the wire: read as `1h30m` or a number of seconds, and written as seconds.

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ObjectBuilder, Schema, SchemaType, Type};
use worldtree_topology::parse_duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Seconds(pub Duration);

impl Serialize for Seconds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.subsec_nanos() {
            0 => serializer.serialize_u64(self.0.as_secs()),
            _ => serializer.serialize_f64(self.0.as_secs_f64()),
        }
    }
}

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duration = match Value::deserialize(deserializer)? {
            Value::String(text) => parse_duration(&text).map_err(D::Error::custom)?,
            other => (other.as_f64())
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                .ok_or_else(|| {
                    D::Error::custom("expected a duration such as \"30s\", or seconds from 0 up")
                })?,
        };
        Ok(Self(duration))
    }
}

impl utoipa::PartialSchema for Seconds {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(SchemaType::from_iter([Type::Number, Type::String]))
            .description(Some(
                "A number of seconds, or text such as `500ms`, `30s`, `1h30m` or `2d`.",
            ))
            .into()
    }
}

impl utoipa::ToSchema for Seconds {}
