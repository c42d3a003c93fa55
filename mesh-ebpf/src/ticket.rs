//! The ways by which a packet comes back later: through the daemon, or through the cutter. Neither
//! has offloads, so the kernel cuts the packet up and finishes its checksums on the way.

use mesh_common::ETHERTYPE_DATA;
use mesh_common::upcall::{Ticket, mark};

use crate::kernel::{self, Frame, Skb, Verdict, reload};
use crate::work::Work;

/// Reads the ticket of a packet that has been here before, or makes its first.
#[inline(always)]
pub fn take(skb: Skb, work: &mut Work) {
    match skb.view::<[u16; 6]>(0).map(|words| zerocopy::transmute!(words.each_ref().map(reload))) {
        Some(ticket @ Ticket { cause: Ticket::RETURNED, .. }) => work.ticket = ticket,
        _ => work.ticket = Ticket { mark: skb.mark(), ..Ticket::default() },
    }
}

/// Sends the packet to the daemon's socket on `mesh0`.
#[inline(always)]
pub fn hand_over(skb: Skb, work: &mut Work) -> Verdict {
    work.ticket.class = work.route.class as u8;
    skb.store(0, &work.ticket)?;
    skb.store_word(size_of::<Ticket>(), ETHERTYPE_DATA)?;
    skb.set_mark(mark::SLOW_PATH);
    Ok(kernel::send_out(work.local.peer))
}

/// Whether the packet has never come back, and so may be GSO or lack its checksum.
#[inline(always)]
pub fn is_fresh(work: &Work) -> bool {
    reload(&work.ticket.passes) == 0
}

/// Sends a fresh packet through the cutter, at whose far end this program takes its pieces.
#[inline(always)]
pub fn cut(skb: Skb, work: &mut Work) -> Verdict {
    (work.ticket.cause, work.ticket.passes) = (Ticket::RETURNED, 1);
    skb.store(0, &work.ticket)?;
    Ok(kernel::send_out(work.settings.cutter))
}
