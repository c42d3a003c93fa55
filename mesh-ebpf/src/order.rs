//! At the designated gateway: a sprayed packet passes if it is its turn, and else waits in the daemon.

use mesh_common::maps::Local;
use mesh_common::tunnel::{Order, Receipt, WINDOW};
use mesh_common::upcall::mark;
use mesh_common::{DropReason, ETHERTYPE_DATA, NodeTag};

use crate::flow;
use crate::frame::{ETHERNET_LEN, Ethernet};
use crate::kernel::{self, Skb, Table, Verdict};
use crate::maps::{ORDERS, TUNNEL};
use crate::work::WORK;

/// A daemon that has not been there for this long would never release a packet.
const UNATTENDED_MS: u32 = 750;
/// After this long, a low number begins a new flow between the same ports.
const IDLE_MS: u32 = 1000;
/// A flow first seen with a lower number than this is expected from zero.
const YOUNG: u16 = 64;

/// Takes a plain IP frame that left the mesh at `via`.
#[inline(always)]
pub fn deliver(skb: Skb, sequence: u16, via: NodeTag, local: &Local) -> Verdict {
    let work = WORK.entry(&0).ok_or(DropReason::Internal)?;
    if !work.packet.read(skb, ETHERNET_LEN) {
        return Err(DropReason::BadPacket);
    }
    let (flow, now) = (flow::digest(&work.packet.key), kernel::now_ms());
    let tunnel = TUNNEL.entry(&0).ok_or(DropReason::Internal)?;
    // Signed, because the daemon may have written since the clock was read.
    let attended = (now.wrapping_sub(tunnel.attended_ms) as i32) < UNATTENDED_MS as i32;
    if attended && let Some(order) = order_of(flow, sequence, now) {
        let lead = sequence.wrapping_sub(order.next) as i16;
        let mut receipt =
            Receipt { flow, sequence, next: order.next, path: via.short(), passed: 0 };
        if lead > 0 {
            order.waiting = 1;
            address_to_daemon(skb, &receipt)?;
            return Ok(kernel::send_out(tunnel.upcall));
        }
        if lead == 0 {
            order.next = sequence.wrapping_add(1);
        }
        if order.waiting != 0 {
            (receipt.next, receipt.passed) = (order.next, 1);
            address_to_daemon(skb, &receipt)?;
            skb.send_copy_out(tunnel.upcall);
            skb.set_mark(0);
        }
    }
    let (mac, ethertype) = (local.mesh_mac, skb.ethertype().to_be());
    skb.store(0, &Ethernet { destination: mac, source: mac, ethertype })?;
    Ok(kernel::send_in(local.mesh))
}

#[inline(always)]
fn order_of(flow: u32, sequence: u16, now: u32) -> Option<&'static mut Order> {
    let next = if sequence < YOUNG { 0 } else { sequence };
    if let Some(order) = ORDERS.entry(&flow) {
        let lead = sequence.wrapping_sub(order.next) as i16;
        let idle = now.wrapping_sub(order.last_seen_ms) as i32 > IDLE_MS as i32;
        if lead.unsigned_abs() > WINDOW as u16 || (idle && lead < 0) {
            order.next = next;
        }
        order.last_seen_ms = now;
        return Some(order);
    }
    let _ = ORDERS.insert(flow, Order { next, waiting: 0, last_seen_ms: now }, 0);
    ORDERS.entry(&flow)
}

/// Through the veth pair, like every packet for the daemon, so that its checksums are finished.
#[inline(always)]
fn address_to_daemon(skb: Skb, receipt: &Receipt) -> Result<(), DropReason> {
    skb.store(0, receipt)?;
    skb.set_mark(mark::REORDER);
    skb.store(size_of::<Receipt>(), &ETHERTYPE_DATA.to_be())
}
