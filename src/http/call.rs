//! What every handler starts from: a request that the guard has admitted.

use std::future::{Ready, ready};
use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::{FromRequest, HttpRequest};
use worldtree_mesh::View;
use worldtree_topology::{Domain, DomainId, ResolveError, Topology};

use super::{Problem, Services};
use crate::security::{Access, Right};

/// An agent names its leaf and its machine in these. They only fill in defaults, so anyone may send them.
pub(crate) const FROM_HEADER: &str = "worldtree-from";
pub(crate) const MACHINE_HEADER: &str = "worldtree-machine";

/// An admitted request. Taking one as a handler's argument is what applies the guard.
pub(crate) struct Call {
    pub services: Arc<Services>,
    pub request: HttpRequest,
    pub access: Access,
    /// The cluster as the request found it, so that names mean one thing throughout.
    pub view: Arc<View>,
}

impl Call {
    pub(crate) fn admit(request: &HttpRequest) -> Result<Self, Problem> {
        let services = Services::of(request)?.clone();
        Ok(Self {
            access: services.guard.admit(request)?,
            view: services.mesh.view(),
            request: request.clone(),
            services,
        })
    }

    pub(crate) fn topology(&self) -> &Topology {
        &self.view.topology
    }

    pub(crate) fn require(
        &self,
        right: Right,
        domain: DomainId,
        handle: Option<&str>,
    ) -> Result<(), Problem> {
        Ok(self
            .access
            .require(right, self.topology(), domain, handle)?)
    }

    /// Demands that the caller may still read all the domains that it could when its watch began.
    pub(crate) fn require_domains(&self, then: Option<&[DomainId]>) -> Result<(), Problem> {
        Ok(self.access.require_domains(self.topology(), then)?)
    }

    /// The domain that a `scope` parameter names, else all in which the caller has the right. None lies in another.
    pub(crate) fn domains_in(
        &self,
        right: Right,
        scope: Option<&str>,
    ) -> Result<Vec<DomainId>, Problem> {
        let topology = self.topology();
        let mut domains = match (scope, self.access.domains(topology)) {
            (Some(name), _) => vec![topology.resolve(name)?.id],
            (None, Some(own)) if !own.is_empty() => own.to_vec(),
            (None, _) => vec![topology.root().id],
        };
        (domains.iter())
            .try_for_each(|domain| self.access.require_some(right, topology, *domain))?;
        domains.sort();
        domains.dedup();
        let is_inner = |id: &DomainId| {
            domains
                .iter()
                .any(|outer| outer != id && topology.contains(*outer, *id))
        };
        Ok(domains.iter().copied().filter(|id| !is_inner(id)).collect())
    }

    pub(crate) fn leaves_in(
        &self,
        right: Right,
        scope: Option<&str>,
    ) -> Result<Vec<DomainId>, Problem> {
        let domains = self.domains_in(right, scope)?.into_iter();
        let leaves = domains.flat_map(|domain| self.topology().leaves_under(domain));
        Ok(leaves.map(|leaf| leaf.id).collect())
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.request.headers().get(name)?.as_bytes()).ok()
    }

    /// The domain that a `from` parameter names, else where the client or its agent is.
    pub(crate) fn origin(&self, from: Option<&str>) -> Result<&Domain, Problem> {
        let (topology, services) = (self.topology(), &self.services);
        match from.or_else(|| self.header(FROM_HEADER)) {
            Some(name) => Ok(topology.resolve(name)?),
            None => Ok(services
                .redirector
                .leaf_of(topology, services.guard.client_ip(&self.request))),
        }
    }
}

impl FromRequest for Call {
    type Error = Problem;
    type Future = Ready<Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(Self::admit(request))
    }
}

/// The full name of a domain that a service spoke of, which an edit may just have removed.
pub(crate) fn path_of(topology: &Topology, id: DomainId) -> String {
    topology
        .path_of(id)
        .unwrap_or_else(|| "(removed)".to_owned())
}

impl From<ResolveError> for Problem {
    fn from(error: ResolveError) -> Self {
        // Not 404, which would tell the client that its object is known to be absent.
        let code = match error {
            ResolveError::Unknown { .. } => "unknown_domain",
            ResolveError::Ambiguous { .. } => "ambiguous_domain",
            ResolveError::NotALeaf { .. } => "not_a_leaf",
        };
        Self::bad_request(code, error)
    }
}
