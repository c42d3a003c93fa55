//! Route errors and warnings at the node that has the trouble: whom to tell, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_common::{LinkLabel, NodeTag};

use crate::Time;
use crate::event::Counter;
use crate::io::Alert;
use crate::mesh::Mesh;
use crate::path::LinkName;
use crate::units::{Bucket, millis, secs};
use crate::wire::{Notice, Trouble};

/// The time between notices to a source that does not react: at first, and at most.
const GAPS: (Duration, Duration) = (millis(30), secs(4));
/// How long a source is remembered, to be told when the trouble is over.
const MEMORY: Duration = secs(300);
const MAX_TOLD: usize = 2048;

struct Told {
    trouble: Trouble,
    back: Vec<LinkLabel>,
    at: Time,
    gap: Duration,
}

pub(crate) struct Notices {
    told: BTreeMap<(LinkLabel, NodeTag), Told>,
    /// Data frames are not authenticated, so anyone can raise alerts.
    budget: Bucket,
}

impl Notices {
    pub fn new() -> Self {
        Self { told: BTreeMap::new(), budget: Bucket::new(200, 1000) }
    }

    pub fn expire(&mut self, now: Time) {
        self.told.retain(|_, told| now - told.at < MEMORY);
    }

    /// Whether the source should be told now.
    fn is_due(&mut self, now: Time, alert: &Alert, trouble: Trouble) -> bool {
        let key = (alert.link, alert.source);
        let same = |told: &&Told| {
            std::mem::discriminant(&told.trouble) == std::mem::discriminant(&trouble)
        };
        let gap = match self.told.get(&key).filter(same) {
            Some(told) if now - told.at < told.gap => return false,
            Some(told) if now - told.at < told.gap * 2 + GAPS.0 => (told.gap * 2).min(GAPS.1),
            _ => GAPS.0,
        };
        if !self.budget.take(now) {
            return false;
        }
        if self.told.len() >= MAX_TOLD {
            self.told.pop_first();
        }
        self.told.insert(key, Told { trouble, back: alert.back.clone(), at: now, gap });
        true
    }

    /// Tells the source of a frame that met `trouble` here, unless it was told a moment ago.
    pub fn warn(&mut self, mesh: &mut Mesh, alert: &Alert, trouble: Trouble) {
        if self.is_due(mesh.ctx.now, alert, trouble) {
            let weak = matches!(trouble, Trouble::Weak(_));
            mesh.ctx.count(if weak { Counter::WarningsSent } else { Counter::RouteErrorsSent });
            self.send_notice(mesh, alert.link, trouble, &alert.back);
        }
    }

    fn send_notice(
        &mut self,
        mesh: &mut Mesh,
        label: LinkLabel,
        trouble: Trouble,
        back: &[LinkLabel],
    ) {
        if let Some((first, rest)) = back.split_first() {
            let link = LinkName { node: mesh.ctx.id, label };
            mesh.send(*first, Notice { link, trouble, back: rest.to_vec(), taken: Vec::new() });
        }
    }

    /// Tells the sources that were sent away from a link that they may come back.
    pub fn announce_recovery(&mut self, mesh: &mut Mesh, label: LinkLabel) {
        let told =
            self.told.extract_if((label, NodeTag(0))..=(label, NodeTag(u32::MAX)), |_, _| true);
        for (_, told) in told.collect::<Vec<_>>() {
            self.send_notice(mesh, label, Trouble::Over, &told.back);
        }
    }
}
