//! Route errors and warnings at the nodes whose routes they concern.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use mesh_common::LinkLabel;

use crate::context::secs;
use crate::event::EventKind;
use crate::path::{LinkName, Path};
use crate::wire::{Notice, Trouble};
use crate::{Node, Time};

/// Reports this soon after a notice may have set out before the link's other end knew.
const UNSETTLED: Duration = secs(1);
/// As long as a neighbour's cache could still offer a path from before the notice.
const MEMORY: Duration = secs(90);
const MAX_TROUBLES: usize = 128;

/// The notices heard lately, so that old reports cannot bring a bad link back.
#[derive(Default)]
pub(crate) struct Troubles(VecDeque<(LinkName, Trouble, Time)>);

impl Troubles {
    /// Applies to `path` what was heard after it was known to work. Returns false if it is broken.
    pub fn vet(&self, path: &mut Path, heard: Time) -> bool {
        let mut later = self.0.iter().filter(|(.., at)| heard < *at + UNSETTLED);
        later.all(|(link, trouble, _)| apply(path, *link, *trouble))
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|(.., at)| now - *at < MEMORY);
    }

    fn note(&mut self, now: Time, link: LinkName, trouble: Trouble) {
        self.0.retain(|(known, ..)| *known != link);
        if trouble != Trouble::Over {
            self.0.truncate(MAX_TROUBLES - 1);
            self.0.push_front((link, trouble, now));
        }
    }
}

/// Marks `path` if it crosses `link`. Returns false if that makes it useless.
pub(crate) fn apply(path: &mut Path, link: LinkName, trouble: Trouble) -> bool {
    let Some(index) = path.crossing(link) else { return true };
    let hop = &mut path.hops[index];
    match trouble {
        Trouble::Broken | Trouble::DeadEnd => return false,
        Trouble::Drained => hop.drained = true,
        Trouble::Weak(signal) => hop.signal = hop.signal.min(signal),
        Trouble::Mtu(mtu) => hop.mtu = hop.mtu.min(mtu),
        Trouble::Over => {}
    }
    true
}

/// Whether the notice is about `path`, though a relay's labels no longer mean what they did.
pub(crate) fn dead_ends(path: &Path, notice: &Notice) -> bool {
    let ends = [notice.link.label];
    let route = path.labels().chain([LinkLabel::NONE]).take(notice.taken.len() + 1);
    notice.trouble == Trouble::DeadEnd && route.eq(notice.taken.iter().copied().chain(ends))
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Broken => f.write_str("is broken"),
            Self::DeadEnd => f.write_str("no longer exists"),
            Self::Drained => f.write_str("is drained"),
            Self::Weak(_) => f.write_str("is weak or fading"),
            Self::Mtu(mtu) => write!(f, "carries only {mtu} bytes"),
            Self::Over => f.write_str("is good again"),
        }
    }
}

impl Node {
    pub(crate) fn hear_of_trouble(&mut self, notice: &Notice) {
        self.troubles.note(self.ctx.now, notice.link, notice.trouble);
        self.react(notice);
    }

    pub(crate) fn own_link_trouble(&mut self, label: LinkLabel, trouble: Trouble) {
        if trouble == Trouble::Over {
            self.announce_recovery(label);
        }
        let link = LinkName { node: self.ctx.id, label };
        self.react(&Notice { link, trouble, back: Vec::new(), taken: Vec::new() });
    }

    fn react(&mut self, notice: &Notice) {
        let Notice { link, trouble, .. } = *notice;
        self.policy_trouble(notice);
        if trouble == Trouble::Over {
            self.retry_searches();
            return self.reconsider_detours();
        }
        let concerns = |path: &Path| path.crossing(link).is_some() || dead_ends(path, notice);
        let destinations = self.routes.destinations.iter();
        let affected =
            destinations.filter(|(_, known)| known.candidates.iter().any(|c| concerns(&c.path)));
        for node in affected.map(|(node, _)| *node).collect::<Vec<_>>() {
            let Some(destination) = self.routes.get_mut(node) else { continue };
            let before = destination.active().cloned();
            destination
                .candidates
                .retain_mut(|c| !dead_ends(&c.path, notice) && apply(&mut c.path, link, trouble));
            let hit =
                destination.is_wanted(self.ctx.now) && destination.active() != before.as_ref();
            let cause = format_args!("a link of {} {trouble}", link.node);
            if hit {
                let weak = matches!(trouble, Trouble::Weak(_));
                self.ctx.event(
                    if weak { EventKind::Warning } else { EventKind::RouteError },
                    node,
                    cause,
                );
                if weak {
                    self.doubt_backups(node);
                }
                self.search_again(node);
            }
            self.choose_after(node, before, cause);
        }
    }
}
