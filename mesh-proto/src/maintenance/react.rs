//! Route errors and warnings at the nodes whose routes they concern.

use std::time::Duration;

use crate::NodeId;
use crate::discovery::Discovery;
use crate::event::EventKind;
use crate::mesh::Mesh;
use crate::route::Chosen;
use crate::units::millis;
use crate::wire::{Appendix, Notice, Trouble};

/// Gives both ends of a restored link time to agree that it works.
const RESTORED_DELAY: Duration = millis(300);

/// Moves the route to `node` off the notice's link where it can, and searches if it is wanted.
pub(crate) fn leave(
    mesh: &mut Mesh,
    discovery: &mut Discovery,
    node: NodeId,
    notice: &Notice,
) -> Chosen {
    let (now, before) = (mesh.ctx.now, mesh.routes.active(node).cloned());
    mesh.routes.apply_notice(node, notice);
    let cause = format_args!("a link of {} {}", notice.link.node, notice.trouble);
    if mesh.routes.is_wanted(now, node) && mesh.routes.active(node) != before.as_ref() {
        let weak = matches!(notice.trouble, Trouble::Weak(_));
        mesh.ctx.event(if weak { EventKind::Warning } else { EventKind::RouteError }, node, cause);
        if weak {
            mesh.routes.doubt_backups(node);
        }
        mesh.routes.note_detour(now, node);
        discovery.replace(mesh, node);
    }
    mesh.choose(node, before, cause)
}

/// A trouble is over, so routes that went round one may be able to go back.
pub(crate) fn recover(mesh: &mut Mesh, discovery: &mut Discovery) {
    discovery.retry_searches(mesh);
    let now = mesh.ctx.now;
    for node in mesh.routes.reconsider_detours(now) {
        discovery.refresh(mesh, node, now + RESTORED_DELAY);
    }
}

/// Sends a notice one link nearer to the source that it is for.
pub(crate) fn pass_on(mesh: &mut Mesh, mut notice: Notice, appendix: Appendix) {
    if !notice.back.is_empty() {
        let next = notice.back.remove(0);
        mesh.send(next, (notice, appendix));
    }
}
