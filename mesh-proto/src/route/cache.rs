//! The link cache: every link that a passing message has told of, at its latest cost.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_common::{LinkLabel, NodeTag};

use crate::path::{LinkName, Path, Scale};
use crate::units::secs;
use crate::wire::Trouble;
use crate::{Ett, Time};

const MAX_LINKS: usize = 16_384;
/// How long a link is believed to work, and to be broken.
const LIFETIMES: (Duration, Duration) = (secs(600), secs(60));

struct Edge {
    cost: Ett,
    /// What a notice has said of it since.
    trouble: Option<Trouble>,
    /// Each end's label for it.
    labels: [LinkLabel; 2],
    heard: Time,
}

impl Edge {
    /// `None` if it is broken.
    fn cost(&self) -> Option<Ett> {
        match self.trouble {
            Some(Trouble::Broken | Trouble::DeadEnd) => None,
            Some(Trouble::Drained | Trouble::Weak(_)) => Some(self.cost.shunned()),
            Some(Trouble::Mtu(_) | Trouble::Over) | None => Some(self.cost),
        }
    }
}

/// The best link between each two nodes, of which the lower comes first.
#[derive(Default)]
pub(crate) struct LinkCache(BTreeMap<[NodeTag; 2], Edge>);

impl LinkCache {
    /// Takes the links of a path that was known to work at `heard`.
    pub fn overhear(&mut self, path: &Path, heard: Time, scale: Scale) {
        let mut near = path.origin.tag();
        for hop in &path.hops {
            let (mut ends, mut labels) = ([near, hop.node.tag()], [hop.label, hop.back]);
            near = ends[1];
            if ends[0] > ends[1] {
                ends.reverse();
                labels.reverse();
            }
            let cost = hop.guide_cost(scale);
            let (edge, has_room) =
                (Edge { cost, trouble: None, labels, heard }, self.0.len() < MAX_LINKS);
            match self.0.get_mut(&ends) {
                Some(known) if known.heard > heard => {}
                Some(known)
                    if known.labels != labels && known.cost().is_some_and(|it| it < cost) => {}
                Some(known) => *known = edge,
                None if has_room => drop(self.0.insert(ends, edge)),
                None => {}
            }
        }
    }

    pub fn note_trouble(&mut self, now: Time, link: LinkName, trouble: Trouble) {
        let name = (link.node.tag(), link.label);
        for (ends, edge) in &mut self.0 {
            if (0..2).any(|end| (ends[end], edge.labels[end]) == name) {
                (edge.trouble, edge.heard) = (Some(trouble), now);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, it| {
            now - it.heard < if it.cost().is_some() { LIFETIMES.0 } else { LIFETIMES.1 }
        });
    }

    /// Each link's ends, and its cost unless it is broken.
    pub fn iter(&self) -> impl Iterator<Item = ([NodeTag; 2], Option<Ett>)> {
        self.0.iter().map(|(ends, edge)| (*ends, edge.cost()))
    }

    pub fn has(&self, a: NodeTag, b: NodeTag) -> bool {
        self.0.contains_key(&[a.min(b), a.max(b)])
    }
}
