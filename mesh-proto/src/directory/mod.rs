//! Who has which prefix and name.
//!
//! Each node writes a record of a few sheets (`own`), and every node holds them all (`store`,
//! `exchange`). A record counts while a chain of neighbours vouches for its node (`life`). Nodes of
//! the first release have none, and are known by what their messages say (`hearsay`). `owners` turns
//! both into the forwarding plane's prefixes, and reads the routes to choose among several owners.

mod duplicate;
mod exchange;
mod hearsay;
mod life;
mod own;
mod owners;
mod store;
mod view;

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::NodeTag;

use self::duplicate::Claims;
use self::exchange::Exchange;
use self::hearsay::Hearsay;
use self::life::Watch;
use self::own::Own;
pub use self::own::{MAX_MESH_NETWORKS, MAX_NETWORKS};
use self::owners::Owners;
use self::store::Store;
use crate::context::Context;
use crate::io::Identity;
use crate::link::Links;
use crate::route::Routes;
use crate::{NodeId, Time};

/// What has changed since the layers above last asked.
#[derive(Default)]
pub(crate) struct News {
    /// A prefix has an owner that had none.
    pub gained: bool,
    /// Nodes that no longer serve a prefix which they did.
    pub displaced: BTreeSet<NodeId>,
    /// Nodes that have just spoken or come back.
    pub heard: BTreeSet<NodeId>,
    /// Nodes that nobody vouches for any more.
    pub gone: Vec<NodeId>,
}

pub(crate) struct Directory {
    mesh_prefixes: Vec<IpNet>,
    own: Own,
    store: Store,
    exchange: Exchange,
    watch: Watch,
    hearsay: Hearsay,
    owners: Owners,
    claims: Claims,
    news: Option<News>,
}

impl Directory {
    pub fn new(ctx: &mut Context, identity: Identity) -> Self {
        Self {
            own: Own::new(ctx, &identity.prefixes),
            mesh_prefixes: identity.mesh_prefixes,
            store: Store::default(),
            exchange: Exchange::new(),
            watch: Watch::new(ctx.now),
            hearsay: Hearsay::default(),
            owners: Owners::default(),
            claims: Claims::new(ctx.now),
            news: None,
        }
    }

    pub fn poll_news(&mut self) -> Option<News> {
        self.news.take()
    }

    fn news(&mut self) -> &mut News {
        self.news.get_or_insert_default()
    }

    pub fn set_mesh_prefixes(&mut self, prefixes: Vec<IpNet>) {
        self.mesh_prefixes = prefixes;
    }

    pub fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.mesh_prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    /// The node with this tag, if it has a record that counts or is known by hearsay.
    pub fn node(&self, tag: NodeTag) -> Option<NodeId> {
        self.store.live(tag).map(|record| record.node).or_else(|| self.hearsay.node(tag))
    }

    /// The number of records, dormant ones included.
    pub fn size(&self) -> usize {
        self.store.len()
    }

    pub fn has_record(&self, node: NodeId) -> bool {
        self.store.live(node.tag()).is_some()
    }

    /// Does what is due about once a second.
    pub fn tend(&mut self, ctx: &mut Context, links: &Links, routes: &Routes) {
        self.tend_own(ctx);
        self.tend_lives(ctx, links);
        self.expire_hearsay(ctx, routes);
        self.tend_claims(ctx);
        self.exchange.expire(ctx.now);
    }

    /// Whether an address with no owner here has none anywhere.
    pub fn is_complete(&self, now: Time) -> bool {
        self.watch.is_complete(now)
    }
}
