//! What the routes under `/v1/agent/` need of whoever keeps a machine's registrations.

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use worldtree_location::{Check, Health, Probe, Select};
use worldtree_redirect::entries::Entry;

use super::fields::invalid;
use super::parameters::Parameters;
use crate::catalog::{Definition, scoped, unscoped};
use crate::http::Problem;

/// The machine that a request is about.
#[derive(Clone)]
pub(crate) struct Machine {
    pub name: String,
    pub address: String,
    pub datacenter: String,
}

/// Where these take the id of a service, the empty one stands for the machine itself.
pub(crate) trait Agent: Sized + 'static {
    fn open(request: &HttpRequest, parameters: &Parameters) -> Result<Self, Problem>;

    fn machine(&self) -> &Machine;

    /// Refuses a check that it will not run.
    fn vet(&self, probe: &Probe) -> Result<(), Problem>;

    /// What the caller may read of the machine and its services, with an index.
    async fn read(&self, parameters: &Parameters) -> Result<(Vec<Entry>, u64), Problem>;

    /// By the id of an instance or of a check. It is refused unless the caller may change it.
    async fn find(&self, select: Select) -> Result<Option<Entry>, Problem>;

    async fn register(&self, definition: Definition) -> Result<(), Problem>;

    async fn deregister(&self, service: &str) -> Result<(), Problem>;

    /// Of two changes that are made at once, both stay.
    async fn amend(&self, service: &str, change: impl Fn(&mut Definition)) -> Result<(), Problem>;

    async fn maintain(&self, service: &str, reason: Option<String>) -> Result<(), Problem>;

    async fn report(
        &self,
        entry: Entry,
        check: String,
        verdict: (Health, String),
    ) -> Result<(), Problem>;

    async fn find_service(&self, id: &str) -> Result<Option<Entry>, Problem> {
        self.find(Select::Instance(scoped(&self.machine().name, id)))
            .await
    }

    /// The service that has this check.
    async fn find_check(&self, id: &str) -> Result<Option<Entry>, Problem> {
        self.find(Select::Check(scoped(&self.machine().name, id)))
            .await
    }

    /// Refuses the id of a check that belongs to a service other than `service`.
    async fn require_free(&self, check: &Check, service: &str) -> Result<(), Problem> {
        let id = unscoped(&check.id);
        let other = self.find_check(id).await?.map(|other| other.details.id);
        match other.filter(|other| other != service).as_deref() {
            None => Ok(()),
            Some("") => Err(invalid(
                "CheckID",
                format_args!("`{id}` is a check of the machine"),
            )),
            Some(other) => Err(invalid(
                "CheckID",
                format_args!("`{id}` is a check of the service `{other}`"),
            )),
        }
    }
}

pub(super) fn open<A: Agent>(
    request: &HttpRequest,
    own: &[&str],
) -> Result<(A, Parameters), Problem> {
    let parameters = Parameters::read(request, own)?;
    Ok((A::open(request, &parameters)?, parameters))
}

pub(crate) fn unknown(machine: &Machine, what: &str, id: &str) -> Problem {
    let detail = format!(
        "Unknown {what} ID {id:?}: the machine {} has registered none in this datacenter",
        machine.name
    );
    Problem::new(StatusCode::NOT_FOUND, "not_found", detail)
}
