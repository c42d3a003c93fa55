//! The links that the operator has taken out of use.

use serde::{Deserialize, Serialize};

use super::Links;
use crate::NodeId;
use crate::context::Context;

/// A drained link, by the names that outlast work on it. Its MAC addresses may not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Drain {
    pub interface: String,
    pub neighbor: NodeId,
}

impl Links {
    pub fn drain(&mut self, ctx: &mut Context, order: Drain, drained: bool) {
        let concerned = self.table.iter().filter(|link| link.neighbor == order.neighbor);
        let labels: Vec<_> = concerned.map(|link| link.label).collect();
        self.drains.retain(|known| *known != order);
        self.drains.extend(drained.then_some(order));
        labels.into_iter().for_each(|label| self.review_link(ctx, label));
    }

    pub fn drains(&self) -> &[Drain] {
        &self.drains
    }

    pub(super) fn rename_drains(&mut self, old: &str, new: &str) {
        for drain in self.drains.iter_mut().filter(|drain| drain.interface == old) {
            new.clone_into(&mut drain.interface);
        }
    }
}
