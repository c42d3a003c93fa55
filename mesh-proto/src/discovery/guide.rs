//! Guided queries, which go by unicast along a path that is joined from known links.
//!
//! The path names nodes only. Each relay adds its link as it is now, as in a flood, so the reply
//! brings a route that works. A relay that cannot reach the next node joins the rest anew.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use mesh_common::NodeTag;
use mesh_common::header::MAX_HOPS;
use serde::{Deserialize, Serialize};

use super::Discovery;
use crate::event::Counter;
use crate::mesh::Mesh;
use crate::path::{Hop, Path};
use crate::units::{Bucket, secs};
use crate::wire::{Appendix, ItemKind, Items, Query, Reply, Report};
use crate::{Ett, NodeId, Time};

/// How often the relays of one query may join the rest anew. A dead node's neighbours would
/// otherwise all be tried.
const REPLANS: u8 = 2;
/// What is added to each link, in mean link costs, until the cheapest path is short enough for a header.
const TOLLS: [f64; 3] = [0.0, 1.5, 50.0];
/// How long the paths from this node are used before they are worked out again.
const TREE_LIFETIME: Duration = secs(2);

/// The content of [`ItemKind::GUIDE`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Guide {
    replans: u8,
    /// The tags of the nodes that follow the receiver, the last one first.
    ahead: Vec<[u8; 4]>,
}

/// The cheapest known path from this node to each other one that keeps the directory.
struct Tree {
    nodes: Vec<NodeTag>,
    /// For each node: its cost, and the place of the node before it.
    best: Vec<Option<(Ett, usize)>>,
}

pub(super) struct Guides {
    /// One for each toll, as far as they have been needed, and when the first was grown.
    trees: (Time, Vec<Tree>),
    /// Bounds the time that others' queries can make this node spend on joining paths.
    replans: Bucket,
}

impl Default for Guides {
    fn default() -> Self {
        Self { trees: (Time::NEVER, Vec::new()), replans: Bucket::new(20, 60) }
    }
}

impl Guides {
    pub fn expire(&mut self, now: Time) {
        if now - self.trees.0 >= TREE_LIFETIME {
            self.trees = (now, Vec::new());
        }
    }
}

/// This node's links by which a path that has come here may go on.
fn onward_hops<'a>(mesh: &'a Mesh, behind: &Path) -> impl Iterator<Item = Hop> + use<'a> {
    let own = behind.hops.is_empty();
    mesh.links.hops().map(|(_, hop)| hop).filter(move |hop| own || mesh.links.relays(hop.label))
}

impl Tree {
    /// Own links count as they are, others as last overheard, and the rest as the directory has them.
    fn grow(mesh: &Mesh, behind: &Path, toll: f64) -> Self {
        let nodes: Vec<_> = mesh.directory.recorded().collect();
        let place = |tag| nodes.binary_search(&tag).ok();
        let (cache, own) = (mesh.routes.cache(), mesh.ctx.id.tag());
        let vouched = mesh.directory.vouched_links().filter(|([a, b], _)| !cache.has(*a, *b));
        let overheard = cache.iter().filter_map(|(ends, cost)| Some((ends, cost?)));
        let remote = vouched.chain(overheard).filter(|(ends, _)| !ends.contains(&own));
        let scale = mesh.ctx.scale();
        let local =
            onward_hops(mesh, behind).map(|hop| ([own, hop.node.tag()], hop.guide_cost(scale)));
        let mut links = vec![Vec::new(); nodes.len()];
        for ([a, b], cost) in remote.chain(local) {
            if let Some((a, b)) = place(a).zip(place(b)) {
                links[a].push((b, cost));
                links[b].push((a, cost));
            }
        }
        let (sum, count) = links
            .iter()
            .flatten()
            .fold((0.0, 0.0), |(sum, count), link: &(_, Ett)| (sum + link.1.0 as f64, count + 1.0));
        let toll = Ett((toll * sum / count) as u64);
        let mut best = vec![None; nodes.len()];
        let mut done = vec![false; nodes.len()];
        let passed = behind.nodes().map(NodeId::tag).filter(|tag| *tag != own);
        passed.filter_map(place).for_each(|passed| done[passed] = true);
        let mut queue: BinaryHeap<_> =
            place(own).map(|own| Reverse((Ett(0), own))).into_iter().collect();
        while let Some(Reverse((cost, at))) = queue.pop() {
            if std::mem::replace(&mut done[at], true) {
                continue;
            }
            for &(next, step) in &links[at] {
                let step = step + toll;
                if !done[next] && best[next].is_none_or(|(known, _)| cost + step < known) {
                    best[next] = Some((cost + step, at));
                    queue.push(Reverse((cost + step, next)));
                }
            }
        }
        Self { nodes, best }
    }

    fn plan(&self, target: NodeTag) -> Option<Plan> {
        let last = self.nodes.binary_search(&target).ok()?;
        let places =
            std::iter::successors(Some(last), |at| self.best[*at].map(|(_, before)| before));
        let ahead =
            places.filter(|at| self.best[*at].is_some()).map(|at| self.nodes[at].0.to_be_bytes());
        Some(Plan { cost: self.best[last]?.0, ahead: ahead.collect() })
    }
}

/// A path that is joined from known links.
pub(super) struct Plan {
    pub cost: Ett,
    /// The last node first.
    pub ahead: Vec<[u8; 4]>,
}

/// The plan under the least toll that makes it fit behind `path`.
fn shortest(path: &Path, plan: impl FnMut(usize) -> Option<Plan>) -> Option<Plan> {
    (0..TOLLS.len()).map_while(plan).find(|plan| path.hops.len() + plan.ahead.len() <= MAX_HOPS)
}

/// Sends `query` to the next node of `guide`. Gives both back if there is no link to it.
fn step(
    mesh: &mut Mesh,
    query: Query,
    mut guide: Guide,
    mut appendix: Appendix,
) -> Option<(Query, Guide, Appendix)> {
    let next = guide.ahead.last().copied()?;
    let to_next =
        onward_hops(mesh, &query.report.path).filter(|hop| hop.node.tag().0.to_be_bytes() == next);
    let Some(hop) = to_next.min_by_key(|hop| hop.guide_cost(mesh.ctx.scale())) else {
        return Some((query, guide, appendix));
    };
    guide.ahead.pop();
    appendix.items = appendix.items.without(ItemKind::GUIDE).with(ItemKind::GUIDE, &guide);
    mesh.send(hop.label, (query, appendix));
    None
}

impl Discovery {
    pub(super) fn plan(&mut self, mesh: &Mesh, node: NodeId) -> Option<Plan> {
        self.guides.expire(mesh.ctx.now);
        let (here, trees) = (Path::at(mesh.ctx.id), &mut self.guides.trees.1);
        shortest(&here, |toll| {
            if trees.len() == toll {
                trees.push(Tree::grow(mesh, &here, TOLLS[toll]));
            }
            trees[toll].plan(node.tag())
        })
    }

    /// Links have changed, so paths are to be joined anew.
    pub fn forget_plans(&mut self) {
        self.guides.trees.1.clear();
    }

    pub(super) fn send_guided(&mut self, mesh: &mut Mesh, query: Query, plan: Plan) {
        mesh.ctx.count(Counter::GuidedQueriesSent);
        step(
            mesh,
            query,
            Guide { replans: REPLANS, ahead: plan.ahead },
            mesh.ctx.capabilities.into(),
        );
    }

    /// Passes on a guided query that has come along `path`.
    pub fn relay_guided(
        &mut self,
        mesh: &mut Mesh,
        query: Query,
        path: Path,
        guide: Guide,
        appendix: Appendix,
    ) {
        let query = Query { report: Report { path, ..query.report }, ..query };
        let Some((query, guide, appendix)) = step(mesh, query, guide, appendix) else { return };
        if let Some(replans) = guide.replans.checked_sub(1)
            && self.guides.replans.take(mesh.ctx.now)
            && let Some(plan) = shortest(&query.report.path, |toll| {
                Tree::grow(mesh, &query.report.path, TOLLS[toll]).plan(NodeId(query.target).tag())
            })
        {
            step(mesh, query, Guide { replans, ahead: plan.ahead }, appendix);
        }
    }

    /// Answers a guided query for this node, along `back`.
    pub fn reply_to_guided(&mut self, mesh: &mut Mesh, query: &Query, back: Path) {
        let (stamp, first) = (mesh.ctx.next_stamp(), back.hops[0].label);
        let reply = Reply { report: mesh.directory.own_report(stamp, back), target: query.target };
        let items = Items::default().with(ItemKind::GUIDE, &());
        mesh.ctx.count(Counter::RepliesSent);
        mesh.send(first, (reply, Appendix { shared: mesh.ctx.capabilities, items }));
    }
}
