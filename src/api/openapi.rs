//! Serves the description of every route, gathered from the modules.

use std::sync::LazyLock;

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{MODULES, Module};
use crate::http::{Call, Problem, endpoint};

#[derive(OpenApi)]
#[openapi(
    info(title = "worldtree", description = "Any host answers for any domain."),
    paths(openapi),
    components(schemas(Problem))
)]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/openapi.json",
        [(Method::GET, web::to(openapi))],
    ));
}

/// Describe every route
#[utoipa::path(
    get, path = "/api/v1/openapi.json", tag = "operation",
    responses((status = 200, description = "This document", body = Object))
)]
async fn openapi(_admitted: Call) -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    Json(&DOCUMENT)
}

fn document() -> Value {
    let mut description = Description::openapi();
    for module in MODULES {
        description.merge((module.description)());
    }
    let mut document = json!(description);
    // What holds for every route is said here once, and not in each module.
    document["components"]["securitySchemes"]["token"] =
        json!({"type": "http", "scheme": "bearer"});
    document["security"] = json!([{}, {"token": []}]);
    let problem = json!({
        "description": "404 means known to be absent, and 503 that the answer could not be found out",
        "content": {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}},
    });
    let paths = document["paths"]
        .as_object_mut()
        .into_iter()
        .flat_map(|paths| paths.values_mut());
    for operation in paths
        .filter_map(Value::as_object_mut)
        .flat_map(|path| path.values_mut())
    {
        if let Some(responses) = operation.get_mut("responses") {
            responses["default"] = problem.clone();
        }
    }
    document
}
