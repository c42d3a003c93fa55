//! At a designated gateway: sprays what comes from outside over the gateways that a node has.

use aya_ebpf::bindings::BPF_NOEXIST;
use mesh_common::maps::{REPLY_LANES, ReplyShares};
use mesh_common::option::MAX_SPRAYED_LEN;
use mesh_common::upcall::Ticket;
use mesh_common::{DropReason, NodeTag};

use crate::directory::{self, End};
use crate::kernel::{self, Table, reload, save};
use crate::maps::{REPLY_FLOWS, REPLY_SHARES};
use crate::turns;
use crate::work::{Place, Slots, Work};

/// How the packet, which is for `work.route.node`, is to be sprayed, if it is.
#[inline(always)]
pub fn shares(work: &mut Work) -> Option<&'static ReplyShares> {
    if work.settings.sprays_replies == 0
        || work.ticket.number().is_some()
        || !work.packet.can_be_sprayed()
    {
        return None;
    }
    let shares = REPLY_SHARES.entry(&work.route.node)?;
    (directory::locate(work, End::Source).0 == Place::Outside).then_some(shares)
}

/// Numbers the packet in its ticket, and picks the lane whose turn it is.
#[inline(always)]
pub fn take_turn(work: &mut Work, shares: &ReplyShares) -> Result<(), DropReason> {
    let flow = REPLY_FLOWS.entry(&work.hash).or_else(|| {
        #[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would call `memcpy`")]
        let _ = REPLY_FLOWS.insert(&work.hash, &work.new_replies, BPF_NOEXIST.into());
        REPLY_FLOWS.entry(&work.hash)
    });
    let flow = flow.ok_or(DropReason::Internal)?;
    let is_own = |lane: usize| Slots::from(shares.gateways[lane] == work.local.node) << lane;
    let own = (0..REPLY_LANES).fold(0, |own, lane| own | is_own(lane));
    let all = shares.lanes as Slots;
    save(&mut work.among, all & own);
    let own = reload(&work.among);
    let lanes = turns::lanes(work, flow.sequence, shares.pause_ms, own, all & !own);
    work.among = if work.segments.largest <= MAX_SPRAYED_LEN { lanes } else { 0 };
    let earnings =
        |work: &Work, lane: usize| u32::from(shares.shares[lane]) * reload(&work.segments.largest);
    kernel::exclusively(work.hash, || {
        work.ticket =
            work.ticket.for_reply(Ticket::NUMBERED, work.local.node, flow.sequence as u16);
        turns::pick_richest(work, &flow.tokens, earnings);
        turns::settle(work, &mut flow.tokens, earnings);
        let is_own = carrier(work, shares) == work.local.node;
        flow.sequence = turns::advanced(work, flow.sequence, 1, is_own);
    })
}

/// The gateway of that lane. A packet too large for the tunnel has none, and leaves from here.
#[inline(always)]
pub fn carrier(work: &Work, shares: &ReplyShares) -> NodeTag {
    if reload(&work.among) == 0 {
        work.local.node
    } else {
        shares.gateways[work.slot() % REPLY_LANES]
    }
}
