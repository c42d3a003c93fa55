//! Where the ways of a sprayed flow meet: a packet passes if it is its turn, and else waits in the
//! daemon.

use aya_ebpf::bindings::BPF_NOEXIST;
use mesh_common::tunnel::{Order, Receipt, WINDOW};
use mesh_common::upcall::mark;
use mesh_common::{DropReason, ETHERTYPE_DATA, NodeTag};

use crate::frame::Ethernet;
use crate::kernel::{self, Skb, Table, Verdict};
use crate::maps::{ORDERS, TUNNEL};
use crate::packet::digest;
use crate::work::Work;

/// A daemon that has not been there for this long would never release a packet.
const UNATTENDED_MS: u32 = 750;
/// After this long, a low number begins a new flow between the same ports.
const IDLE_MS: u32 = 1000;
/// A flow first seen with a lower number than this is expected from zero.
const YOUNG: u16 = 64;

/// Takes a plain IP frame, read into `work`, that left or entered the mesh at `via`.
#[inline(always)]
pub fn deliver(skb: Skb, work: &Work, sequence: u16, via: NodeTag) -> Verdict {
    let (flow, now) = (digest(&work.packet.key), kernel::now_ms());
    let tunnel = TUNNEL.entry(&0).ok_or(DropReason::Internal)?;
    // Signed, because the daemon may have written since the clock was read.
    let attended = (now.wrapping_sub(tunnel.attended_ms) as i32) < UNATTENDED_MS as i32;
    if attended && let Some(order) = order_of(flow, sequence, now) {
        let (is_early, next, waiting) = kernel::exclusively(flow, || {
            (advance(order, sequence, now), order.next, order.waiting)
        })?;
        if waiting != 0 {
            let passed = (!is_early).into();
            address_to_daemon(skb, &Receipt { flow, sequence, next, path: via.short(), passed })?;
            if is_early {
                return Ok(kernel::send_out(tunnel.upcall));
            }
            skb.send_copy_out(tunnel.upcall);
            skb.set_mark(0);
        }
    }
    let (mac, ethertype) = (work.local.mesh_mac, skb.ethertype().to_be());
    skb.store(0, &Ethernet { destination: mac, source: mac, ethertype })?;
    work.mark_delivered(skb);
    Ok(kernel::send_in(work.local.mesh))
}

/// The number to expect of a flow that is first seen with this one.
#[inline(always)]
fn first(sequence: u16) -> u16 {
    if sequence < YOUNG { 0 } else { sequence }
}

#[inline(always)]
fn order_of(flow: u32, sequence: u16, now: u32) -> Option<&'static mut Order> {
    ORDERS.entry(&flow).or_else(|| {
        let order = Order { next: first(sequence), waiting: 0, last_seen_ms: now };
        let _ = ORDERS.insert(flow, order, BPF_NOEXIST.into());
        ORDERS.entry(&flow)
    })
}

/// Notes a packet. Returns whether it is early.
#[inline(always)]
fn advance(order: &mut Order, sequence: u16, now: u32) -> bool {
    let lead = sequence.wrapping_sub(order.next) as i16;
    let idle = now.wrapping_sub(order.last_seen_ms) as i32 > IDLE_MS as i32;
    if lead.unsigned_abs() > WINDOW as u16 || (idle && lead < 0) {
        order.next = first(sequence);
    }
    order.last_seen_ms = now;
    let lead = sequence.wrapping_sub(order.next) as i16;
    if lead > 0 {
        order.waiting = 1;
    } else if lead == 0 {
        order.next = sequence.wrapping_add(1);
    }
    lead > 0
}

/// Through the veth pair, like every packet for the daemon, so that its checksums are finished.
#[inline(always)]
fn address_to_daemon(skb: Skb, receipt: &Receipt) -> Result<(), DropReason> {
    skb.store(0, receipt)?;
    skb.set_mark(mark::REORDER);
    skb.store_word(size_of::<Receipt>(), ETHERTYPE_DATA)
}
