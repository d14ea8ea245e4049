//! The agent's HTTP listener, and its side of Consul's routes under `/v1/agent/`.

use std::collections::HashSet;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::{Method, StatusCode};
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use futures::future::{Either, ready};
use worldtree_location::{Health, Probe, Select, Test};
use worldtree_redirect::entries::Entry;

use super::{Shared, proxy};
use crate::catalog::{Definition, scoped};
use crate::consul::{self, Agent, Machine, Parameters, unknown};
use crate::http::{KEEP_ALIVE, Problem, announce_closing, endpoint, refuse_web_pages};

/// How long a change waits for the cluster to take it. After that it is only stored here, and sent later.
const CONFIRMATION: Duration = Duration::from_secs(3);

pub(super) async fn serve(agent: Arc<Shared>, listener: TcpListener) -> io::Result<()> {
    let app = move || {
        App::new()
            .app_data(web::Data::from(agent.clone()))
            .service(endpoint(
                "/healthz",
                [(Method::GET, web::to(async || "ok\n"))],
            ))
            .service(endpoint("/readyz", [(Method::GET, web::to(is_ready))]))
            .service(endpoint(
                "/v1/agent/reload",
                [(Method::PUT, web::to(reload))],
            ))
            .configure(consul::agent_routes::<Local>)
            .default_service(web::to(proxy::pass_on))
            .wrap_fn(
                |request, routes| match refuse_web_pages(request.request(), &HashSet::new()) {
                    Ok(()) => Either::Left(announce_closing(request, routes)),
                    Err(problem) => Either::Right(ready(Ok(request.error_response(problem)))),
                },
            )
    };
    let server = HttpServer::new(app)
        .workers(1)
        .disable_signals()
        .tcp_nodelay(true)
        .keep_alive(KEEP_ALIVE);
    server
        .h1_allow_half_closed(false)
        .listen(listener)?
        .run()
        .await
}

async fn is_ready(agent: web::Data<Shared>) -> Result<&'static str, Problem> {
    match &agent.contact.borrow().failure {
        None => Ok("ready\n"),
        Some(problem) => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "not_ready",
            problem,
        )),
    }
}

async fn reload(agent: web::Data<Shared>) -> Result<HttpResponse, Problem> {
    agent.reload()?;
    agent.confirm().await?;
    Ok(HttpResponse::Ok().finish())
}

impl Shared {
    /// Stores a change, and gives the cluster a moment to take it, so that a client reads its own writes.
    async fn confirm(&self) -> Result<bool, Problem> {
        let (revision, mut contact) = (self.note_change(), self.contact.subscribe());
        self.save().await.map_err(|error| {
            Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "storage",
                format!("the agent cannot store the change: {error}"),
            )
        })?;
        let told =
            contact.wait_for(|contact| contact.reported >= revision || contact.failure.is_some());
        let told = tokio::time::timeout(CONFIRMATION, told).await;
        Ok(matches!(told, Ok(Ok(contact)) if contact.reported >= revision))
    }
}

/// Any local program may change the machine's registrations, as far as the agent's token allows.
struct Local {
    agent: web::Data<Shared>,
    machine: Machine,
}

impl Local {
    fn change<T>(
        &self,
        service: &str,
        change: impl FnOnce(&mut Definition) -> T,
    ) -> Result<T, Problem> {
        let own = &mut *self.agent.registrations.lock();
        (own.definitions.get_mut(service).map(change))
            .ok_or_else(|| unknown(&self.machine, "service", service))
    }
}

impl Agent for Local {
    fn open(request: &HttpRequest, _: &Parameters) -> Result<Self, Problem> {
        let agent: &web::Data<Shared> = request
            .app_data()
            .expect("`serve` adds it along with these routes");
        Ok(Self {
            machine: agent.machine(),
            agent: agent.clone(),
        })
    }

    fn machine(&self) -> &Machine {
        &self.machine
    }

    fn vet(&self, _: &Probe) -> Result<(), Problem> {
        Ok(())
    }

    async fn read(&self, parameters: &Parameters) -> Result<(Vec<Entry>, u64), Problem> {
        let mut revisions = self.agent.revision.subscribe();
        if let Some((index, wait)) = parameters.blocking()? {
            let _ =
                tokio::time::timeout(wait, revisions.wait_for(|revision| *revision != index)).await;
        }
        let revision = *revisions.borrow();
        Ok((self.agent.registrations.lock().entries(|_| true), revision))
    }

    async fn find(&self, select: Select) -> Result<Option<Entry>, Problem> {
        let is_meant = |definition: &Definition| match &select {
            Select::Check(id) => definition.checks.iter().any(|check| check.id == *id),
            other => *other == Select::Instance(scoped(&self.machine.name, &definition.details.id)),
        };
        Ok(self.agent.registrations.lock().entries(is_meant).pop())
    }

    async fn register(&self, definition: Definition) -> Result<(), Problem> {
        let id = definition.details.id.clone();
        let earlier = self.agent.registrations.lock().put(definition)?;
        let is_answered = self.agent.confirm().await?;
        let refusal = self.agent.contact.borrow().refused.get(&id).cloned();
        let Some(refusal) = refusal.filter(|_| is_answered) else {
            return Ok(());
        };
        match earlier {
            Some(earlier) => self
                .agent
                .registrations
                .lock()
                .definitions
                .insert(id, earlier),
            None => self.agent.registrations.lock().definitions.remove(&id),
        };
        self.agent.confirm().await.and(Err(refusal))
    }

    async fn deregister(&self, service: &str) -> Result<(), Problem> {
        let removed = self.agent.registrations.lock().definitions.remove(service);
        removed.ok_or_else(|| unknown(&self.machine, "service", service))?;
        self.agent.confirm().await.map(drop)
    }

    async fn amend(&self, service: &str, change: impl Fn(&mut Definition)) -> Result<(), Problem> {
        {
            let own = &mut *self.agent.registrations.lock();
            let definition = own.definitions.get(service).cloned();
            let mut definition =
                definition.ok_or_else(|| unknown(&self.machine, "service", service))?;
            change(&mut definition);
            own.put(definition)?;
        }
        self.agent.confirm().await.map(drop)
    }

    async fn maintain(&self, service: &str, reason: Option<String>) -> Result<(), Problem> {
        {
            let own = &mut *self.agent.registrations.lock();
            let definition = own.definitions.get_mut(service);
            definition
                .ok_or_else(|| unknown(&self.machine, "service", service))?
                .maintenance = reason;
            own.untold_maintenance += u64::from(service.is_empty());
        }
        self.agent.confirm().await.map(drop)
    }

    async fn report(
        &self,
        entry: Entry,
        id: String,
        (health, output): (Health, String),
    ) -> Result<(), Problem> {
        let noted = self.change(&entry.details.id, |definition| {
            let check = definition.checks.iter_mut().find(|check| check.id == id)?;
            let (before, Test::Heartbeat(ttl)) = (check.health, &check.test) else {
                return None;
            };
            let ttl = *ttl;
            check.note(health, output);
            Some((before != health, ttl))
        })?;
        let (has_changed, ttl) = noted.ok_or_else(|| unknown(&self.machine, "check", &id))?;
        let must_save =
            (self.agent.schedule.lock()).beat(&mut self.agent.registrations.lock(), &id, ttl);
        self.agent.rescheduled.notify_one();
        match (has_changed, must_save) {
            (true, _) => drop(self.agent.confirm().await),
            (false, true) => drop(self.agent.save().await),
            (false, false) => {}
        }
        Ok(())
    }
}
