//! Whether a response may be stored, and which requests it then answers.

use worldtree_caching::{Credentials, Dates, Fields, Rules, Selector, Unstored};
use worldtree_mesh::WallTime;
use worldtree_policies::PolicyId;
use worldtree_topology::Caching;

use super::SiteRules;
use crate::copy::Grant;
use crate::message::Request;
use crate::naming::Naming;

impl SiteRules {
    /// Which responses for a document are shared. A folder's files are the same for everyone.
    pub fn caching(&self, document: &str) -> Caching {
        if self.naming(document) == Naming::Files {
            return Caching::Standard;
        }
        let ruled = self.fit(None, document).first(|rule| rule.cache);
        match self.fixed_policy(document) {
            Some(PolicyId::Proxy) => Caching::Off,
            _ => ruled.map_or(self.site.cache, |(_, cache)| cache),
        }
    }

    /// Whether a document that nobody has fetched yet can be expected to be the same for everyone.
    pub fn vouches_for(&self, document: &str) -> bool {
        self.naming(document) == Naming::Files || matches!(self.caching(document), Caching::For(_))
    }

    /// How a response to a request with `credentials` may be used, or why it is not to be kept.
    pub fn of_response(
        &self,
        document: &str,
        grant: Option<Grant>,
        credentials: Credentials,
        (status, fields): (u16, &Fields),
        received: WallTime,
    ) -> Result<Rules, Unstored> {
        if self.naming(document) == Naming::Files {
            return (status == 200)
                .then_some(Rules::WATCHED)
                .ok_or(Unstored::Status);
        }
        let caching = self.caching(document);
        // A copy does not show who asked for it, nor the cookie that it set. If other rules admitted it, before an
        // edit or an upgrade or at a primary that is behind, it counts only if ours would have, whoever asked.
        if grant.is_some_and(|grant| grant.cache != caching) {
            let rules = Rules::of(caching, Credentials::ALL, status, fields, received);
            return rules.map_err(|_| Unstored::Policy);
        }
        Rules::of(caching, credentials, status, fields, received)
    }

    pub fn selector(&self, request: &Request, response: &Fields) -> Selector {
        match self.naming(&request.document) {
            Naming::Files => Selector::for_file(&request.fields, response),
            Naming::Targets => Selector::for_origin(request.key(), response),
        }
    }

    pub fn dates(&self, document: &str) -> Dates {
        match self.naming(document) {
            Naming::Files => Dates::Unordered,
            Naming::Targets => Dates::Rising,
        }
    }
}
