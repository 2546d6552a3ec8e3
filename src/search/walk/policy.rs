//! The choices that steer a walk. They follow from the method and the query.

use crate::search::options::{Method, SearchOptions};
use crate::search::scope::Scope;

/// What a walk does with the links of the nodes that it reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::search) enum Follow {
    /// Nothing, until a method asks for those of one node.
    OnRequest,
    /// It looks at those of the nearest nodes, and keeps the few that could enter the list. That is the
    /// cheapest way, and enough if the list will not grow.
    Promising,
    /// Every link becomes a candidate.
    All,
}

/// What a walk holds on to for a second stage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::search) enum Keep {
    #[default]
    Nothing,
    /// The records that were read, for their links and vectors.
    Nodes,
    /// The codes that were met too, to estimate something else from them.
    NodesAndCodes,
}

/// Which nodes a walk may read on its way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::search) enum Route {
    /// Any, since a row that the filter excludes may lead to one that passes.
    #[default]
    ThroughAny,
    /// Only rows that are known to pass, once a scan has found them all.
    ThroughPassing,
}

#[derive(Clone, Copy)]
pub(in crate::search) struct Policy {
    pub follow: Follow,
    pub keep: Keep,
    /// Whether it holds on to the ids in the nodes that it reads.
    pub keeps_ids: bool,
    /// The most blocks of a round, if the caller has set that.
    pub beam: Option<usize>,
    /// Whether the rows that it reads are likely to be scored by a stored model.
    pub reads_model: bool,
    /// The round trips that a search for a recall plans on, if its files are remote.
    pub careful_trips: usize,
}

impl Policy {
    /// `None` is plain proxy search.
    pub fn of(method: Option<Method>, scope: &Scope<'_>, options: &SearchOptions, reads_model: bool) -> Self {
        let keep = match method {
            None | Some(Method::Rerank) => Keep::Nothing,
            Some(Method::Guided) => Keep::NodesAndCodes,
            Some(_) => Keep::Nodes,
        };
        let needs_links_at_once = keep != Keep::Nothing && !can_follow_later(scope);
        let list_may_grow = options.radius.is_some();
        let follow = match method {
            // A tree's words are not links.
            Some(Method::CoverTree) => Follow::OnRequest,
            _ if needs_links_at_once || list_may_grow => Follow::All,
            _ => Follow::Promising,
        };
        let careful_trips = match method {
            None => 2,
            // Its later rounds make up for a rough first stage.
            Some(Method::Guided) if reads_model => 1,
            Some(_) => usize::MAX,
        };
        Self { follow, keep, keeps_ids: options.with_ids, beam: options.beam, reads_model, careful_trips }
    }
}

/// Whether links can wait until a method asks for them. Codes on disk are gone once their block is, and a
/// filtered walk needs the links of nodes that it never scores.
pub(super) fn can_follow_later(scope: &Scope<'_>) -> bool {
    scope.filter.is_none() && scope.segments.have_codes_in_ram()
}
