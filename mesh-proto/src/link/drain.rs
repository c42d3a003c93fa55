//! The links that the operator has taken out of use.

use serde::{Deserialize, Serialize};

use crate::{Node, NodeId, Time};

/// A drained link, by the names that outlast work on it. Its MAC addresses may not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Drain {
    pub interface: String,
    pub neighbor: NodeId,
}

impl Node {
    /// Drains a link, so that traffic leaves it wherever there is another way, or undrains it.
    /// The order holds whether or not the link exists.
    pub fn drain(&mut self, now: Time, link: Drain, drained: bool) {
        self.advance(now);
        self.drains.retain(|known| *known != link);
        self.drains.extend(drained.then_some(link));
        self.review_links();
    }

    pub fn drains(&self) -> &[Drain] {
        &self.drains
    }

    pub(crate) fn rename_drains(&mut self, old: &str, new: &str) {
        for drain in self.drains.iter_mut().filter(|drain| drain.interface == old) {
            new.clone_into(&mut drain.interface);
        }
    }
}
