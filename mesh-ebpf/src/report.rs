//! What the daemon hears of: drops, first uses, alerts and the log.

use aya_log_ebpf::warn;
use mesh_common::header::{DataHeader, MAX_HOPS};
use mesh_common::maps::{Link, Route, RouteId};
use mesh_common::upcall::Notice;
use mesh_common::wrapped::INLINE_SLOTS;
use mesh_common::{Dbm, DropReason, LinkLabel, NodeTag};
use zerocopy::IntoBytes;
use zerocopy::network_endian::U16;

use crate::frame::Shape;
use crate::kernel::{self, Frame, Table};
use crate::maps::{DROPS, FLOW_OVERFLOWS, NOTICES, REPORT_SLOTS, REPORTED};
use crate::packet::mix;

/// The shortest time between alerts of one kind about one source and link.
const ALERT_GAP_MS: u32 = 20;
/// The shortest time between equal lines in the log.
const LOG_GAP_MS: u32 = 60_000;

/// The slots of [`REPORTED`] that belong to log lines. Alerts share the rest.
#[repr(u32)]
enum Line {
    Internal,
    FlowTableFull,
    Count,
}

#[inline(always)]
pub fn dropped(reason: DropReason) {
    if let Some(count) = DROPS.entry(&(reason as u32)) {
        *count += 1;
    }
    if reason == DropReason::Internal && is_due(Line::Internal as u32, LOG_GAP_MS) {
        warn!((), "dropped a packet that the kernel could not rewrite; memory may be short");
    }
}

#[inline(always)]
pub fn flow_table_full() {
    if let Some(count) = FLOW_OVERFLOWS.entry(&0) {
        *count += 1;
    }
    if is_due(Line::FlowTableFull as u32, LOG_GAP_MS) {
        warn!((), "the flow table is full, so new flows ignore the gateways' weights");
    }
}

/// Reports the link's use. It stays armed if the daemon cannot be told.
#[inline(always)]
pub fn link_used(link: &mut Link) {
    let label = link.label;
    if kernel::publish(&NOTICES, |notice: &mut Notice| {
        notice.kind = Notice::LINK_USED;
        notice.link = label;
    }) {
        link.armed = 0;
    }
}

/// Reports the route's use. It stays armed if the daemon cannot be told.
#[inline(always)]
pub fn route_used(id: &RouteId, route: &mut Route) {
    if kernel::publish(&NOTICES, |notice: &mut Notice| {
        notice.kind = Notice::ROUTE_USED;
        notice.node = id.node;
        notice.class = id.class as u8;
    }) {
        route.armed = 0;
    }
}

/// Tells the daemon that a frame, not yet rewritten, met trouble of `kind` at `link`.
#[inline(always)]
pub fn alert(frame: impl Frame, shape: Shape, header: &DataHeader, kind: u8, link: LinkLabel) {
    let subject = mix(header.source.get()) ^ u32::from(link.0) << 8 ^ u32::from(kind);
    let shared = REPORT_SLOTS - Line::Count as u32;
    if !is_due(Line::Count as u32 + mix(subject) % shared, ALERT_GAP_MS) {
        return;
    }
    kernel::publish(&NOTICES, |notice: &mut Notice| {
        notice.kind = kind;
        notice.link = link;
        notice.node = NodeTag(header.source.get());
        notice.ingress = LinkLabel(header.ingress.get());
        notice.threshold = Dbm(header.threshold);
        notice.index = header.index;
        // With the frame's own slot there is always something to copy, as the helper demands.
        let own = usize::from(header.index) % MAX_HOPS;
        let read = |first: usize, last: usize, slots: &mut [U16]| {
            if let Some(slots) = slots.get_mut(..=kernel::reload(&last)) {
                frame.read(shape.slot_offset(first), slots.as_mut_bytes());
            }
        };
        read(0, if shape == Shape::Wrapped { INLINE_SLOTS - 1 } else { own }, &mut notice.slots);
        if shape == Shape::Wrapped {
            read(INLINE_SLOTS, own.wrapping_sub(INLINE_SLOTS), &mut notice.slots[INLINE_SLOTS..]);
        }
    });
}

#[inline(always)]
fn is_due(slot: u32, gap_ms: u32) -> bool {
    let Some(last) = REPORTED.entry(&slot) else { return false };
    let now = kernel::now_ms();
    let due = *last == 0 || now.wrapping_sub(*last) >= gap_ms;
    if due {
        *last = now;
    }
    due
}
