//! Route errors and warnings at the node that has the trouble: whom to tell, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_common::{LinkLabel, NodeTag};

use crate::bucket::Bucket;
use crate::context::{millis, secs};
use crate::event::Counter;
use crate::io::{Alert, AlertCause};
use crate::path::LinkName;
use crate::view::LinkState;
use crate::wire::{Notice, Trouble};
use crate::{Node, Time};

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
}

impl Node {
    pub(crate) fn handle_alert(&mut self, alert: &Alert) {
        let Some(trouble) = self.diagnose(alert) else { return };
        if self.notices.is_due(self.ctx.now, alert, trouble) {
            let weak = matches!(trouble, Trouble::Weak(_));
            self.ctx.count(if weak { Counter::WarningsSent } else { Counter::RouteErrorsSent });
            self.send_notice(alert.link, trouble, &alert.back);
        }
    }

    fn diagnose(&mut self, alert: &Alert) -> Option<Trouble> {
        let link = self.links.get(alert.link);
        match alert.cause {
            AlertCause::DeadEnd => Some(Trouble::DeadEnd),
            AlertCause::TooBig => {
                let link = link?;
                Some(Trouble::Mtu(link.usable_mtu(&self.ports.get(&link.port)?.port)))
            }
            AlertCause::Flagged => match link?.state {
                LinkState::Down => Some(Trouble::Broken),
                LinkState::Drained => Some(Trouble::Drained),
                LinkState::Up | LinkState::Pending => None,
            },
            AlertCause::Weak => {
                let level = Some(link?.signal.confirmed()).filter(|it| *it < alert.threshold);
                // The link's echoes are the ping-pongs that confirm a fade, so they must be running.
                self.link_used(alert.link);
                self.review_link(alert.link);
                level.map(Trouble::Weak)
            }
        }
    }

    fn send_notice(&mut self, label: LinkLabel, trouble: Trouble, back: &[LinkLabel]) {
        if let Some((first, rest)) = back.split_first() {
            let link = LinkName { node: self.ctx.id, label };
            self.send(*first, Notice { link, trouble, back: rest.to_vec(), taken: Vec::new() });
        }
    }

    /// Tells the sources that were sent away from a link that they may come back.
    pub(crate) fn announce_recovery(&mut self, label: LinkLabel) {
        let told = self
            .notices
            .told
            .extract_if((label, NodeTag(0))..=(label, NodeTag(u32::MAX)), |_, _| true);
        for (_, told) in told.collect::<Vec<_>>() {
            self.send_notice(label, Trouble::Over, &told.back);
        }
    }

    pub(crate) fn handle_notice(&mut self, label: LinkLabel, mut notice: Notice) {
        notice.taken.insert(0, label);
        self.hear_of_trouble(&notice);
        if !notice.back.is_empty() {
            let next = notice.back.remove(0);
            self.send(next, notice);
        }
    }
}
