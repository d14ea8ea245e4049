//! Registers routes so that a wrong method or path gets a problem, and every request is counted.

use std::time::{Duration, Instant};

use actix_web::dev::{HttpServiceFactory, Service, ServiceRequest, ServiceResponse};
use actix_web::http::{ConnectionType, Method, StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, ResponseError, Route, guard, web};
use futures::TryFutureExt;

use super::{Call, Problem, Services};

/// Longer than Go's and Rust's clients keep an idle connection, so that they close it first. A
/// heartbeat that is sent just as the server closes is lost, and its service turns critical.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(120);

/// One path, with a handler for each method it allows. A `GET` handler answers `HEAD` too.
pub(crate) fn endpoint(
    path: &'static str,
    handlers: impl IntoIterator<Item = (Method, Route)>,
) -> impl HttpServiceFactory {
    let mut resource = web::resource(path);
    let mut allowed = Vec::new();
    for (method, handler) in handlers {
        allowed.push(method.to_string());
        if method == Method::GET {
            allowed.push(Method::HEAD.to_string());
        }
        // actix's own guard would note each method that it tries, for an `Allow` that is not used.
        let fits = guard::fn_guard(move |request| {
            let asked = &request.head().method;
            asked == method || asked == Method::HEAD && method == Method::GET
        });
        resource = resource.route(handler.guard(fits));
    }
    let allowed = allowed.join(", ");
    let otherwise = move |request: HttpRequest| {
        // An agent has no host behind its routes, and guards them all at once.
        let admitted = Services::of(&request).map_or(Ok(()), |_| Call::admit(&request).map(drop));
        std::future::ready(admitted.map(|()| wrong_method(&request, path, &allowed)))
    };
    resource
        .default_service(web::to(otherwise))
        .wrap_fn(move |request, service| {
            let (began, method) = (Instant::now(), request.method().clone());
            let response = service.call(request);
            async move {
                let response = response.await?;
                if let Ok(services) = Services::of(response.request()) {
                    services.requests.count_request(
                        path,
                        &method,
                        response.status(),
                        began.elapsed(),
                    );
                }
                Ok(response)
            }
        })
}

fn wrong_method(request: &HttpRequest, path: &str, allowed: &str) -> HttpResponse {
    let detail = format!("{path} does not take {}; use {allowed}", request.method());
    let problem = Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail);
    let mut response = problem.error_response();
    if let Ok(allowed) = header::HeaderValue::from_str(allowed) {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

/// actix-web closes the connection of a request that offers an upgrade, and would not say so.
/// Java's client offers h2c with every request, and would lose the next one that it sends there.
pub(crate) fn announce_closing<S: Service<ServiceRequest, Response = ServiceResponse>>(
    request: ServiceRequest,
    routes: &S,
) -> impl Future<Output = Result<ServiceResponse, S::Error>> + use<S> {
    let will_close = request.head().connection_type() == ConnectionType::Upgrade;
    routes.call(request).map_ok(move |mut response| {
        if will_close {
            let head = response.response_mut().head_mut();
            head.set_connection_type(ConnectionType::Close);
        }
        response
    })
}
