//! What a route error or warning does to the paths that are known, and to those reported later.

use std::collections::VecDeque;
use std::time::Duration;

use mesh_common::LinkLabel;

use super::Routes;
use crate::path::{LinkName, Path};
use crate::units::secs;
use crate::wire::{Notice, Trouble};
use crate::{NodeId, Time};

/// Reports this soon after a notice may have set out before the link's other end knew.
const UNSETTLED: Duration = secs(1);
/// As long as a neighbour's cache could still offer a path from before the notice.
const MEMORY: Duration = secs(90);
const MAX_TROUBLES: usize = 128;

/// The notices heard lately, so that old reports cannot bring a bad link back.
#[derive(Default)]
pub(super) struct Troubles(VecDeque<(LinkName, Trouble, Time)>);

impl Routes {
    /// Applies to `path` what was heard after it was known to work. Returns false if it is broken.
    pub fn vet(&self, path: &mut Path, heard: Time) -> bool {
        let mut later = self.troubles.0.iter().filter(|(.., at)| heard < *at + UNSETTLED);
        later.all(|(link, trouble, _)| apply(path, *link, *trouble))
    }

    pub fn expire_troubles(&mut self, now: Time) {
        self.cache.expire(now);
        self.troubles.0.retain(|(.., at)| now - *at < MEMORY);
    }

    pub fn note_trouble(&mut self, now: Time, link: LinkName, trouble: Trouble) {
        self.cache.note_trouble(now, link, trouble);
        let troubles = &mut self.troubles.0;
        troubles.retain(|(known, ..)| *known != link);
        if trouble != Trouble::Over {
            troubles.truncate(MAX_TROUBLES - 1);
            troubles.push_front((link, trouble, now));
        }
    }

    /// The nodes to which a known path crosses the notice's link.
    pub fn concerned(&self, notice: &Notice) -> Vec<NodeId> {
        let concerns =
            |path: &Path| path.crossing(notice.link).is_some() || dead_ends(path, notice);
        let affected =
            self.iter().filter(|(_, known)| known.candidates.iter().any(|c| concerns(&c.path)));
        affected.map(|(node, _)| node).collect()
    }

    /// Marks or drops the paths to `node`. The caller chooses afterwards.
    pub fn apply_notice(&mut self, node: NodeId, notice: &Notice) {
        if let Some(destination) = self.get_mut(node) {
            destination.candidates.retain_mut(|c| {
                !dead_ends(&c.path, notice) && apply(&mut c.path, notice.link, notice.trouble)
            });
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
