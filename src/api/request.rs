//! What every handler starts from: a request that the guard has admitted.

use std::future::{Ready, ready};
use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::{FromRequest, HttpRequest};
use worldtree_mesh::View;
use worldtree_topology::{Domain, DomainId, ResolveError, Topology};

use super::{Api, Problem};
use crate::security::{Access, Right};

/// An admitted request. Taking one as a handler's argument is what applies the guard.
pub(crate) struct Call {
    pub api: Api,
    pub request: HttpRequest,
    pub access: Access,
    /// The cluster as the request found it, so that names mean one thing throughout.
    pub view: Arc<View>,
}

impl Call {
    pub(crate) fn admit(request: &HttpRequest) -> Result<Self, Problem> {
        let api = Api::of(request)?.clone();
        Ok(Self {
            access: api.services.guard.admit(request)?,
            view: api.services.mesh.view(),
            request: request.clone(),
            api,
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
        self.access.require(right, self.topology(), domain, handle)
    }

    /// The domain that a `from` parameter names, else where the client is.
    pub(crate) fn origin(&self, from: Option<&str>) -> Result<&Domain, Problem> {
        let (topology, services) = (self.topology(), &self.api.services);
        match from {
            Some(name) => Ok(topology.resolve(name)?),
            None => Ok(services
                .dns
                .redirector()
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
        .domain(id)
        .map_or_else(|| "(removed)".to_owned(), |domain| domain.path.clone())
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
