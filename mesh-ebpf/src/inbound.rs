//! What a packet from a gateway tells about its flow.

use mesh_common::maps::{Flow, GatewayTable};
use mesh_common::option::{MAX_SPRAYED_LEN, Spray};

use crate::directory::{self, End};
use crate::kernel::{Skb, Table, reload};
use crate::maps::{FLOWS, GATEWAY_TRAFFIC};
use crate::packet::{Piece, RST};
use crate::work::{Place, Work};
use crate::{flow, mss, sticky, turns};

/// Accounts for a delivered packet, which the gateway in `work.slot` has sent, if it comes from
/// outside. One from the gateway itself or its networks is no load on the uplink.
#[inline(always)]
pub fn note(skb: Skb, work: &mut Work) {
    work.other.key = work.packet.key.reversed();
    let flow = FLOWS.entry(&work.other.key);
    if flow.is_none() && directory::locate(work, End::Source).0 != Place::Outside {
        return;
    }
    if let Some(counts) = GATEWAY_TRAFFIC.entry(&reload(&work.slot).into()) {
        counts.received += work.segments.traffic(0);
    }
    // A sprayed reply belongs to its designated gateway, whichever has carried it.
    let designated = work.option.gateway.get() as u16;
    let is_it = |node| mesh_common::NodeTag(node).short() == designated;
    if work.option.kind != Spray::REPLY || turns::find(work, work.gateways.working, is_it) {
        note_flow(work, flow);
    }
    if work.gateways.mode == GatewayTable::PACKET {
        mss::clamp(skb, &work.packet, MAX_SPRAYED_LEN);
    }
}

/// A flow that the far end begins is answered by the gateway that it came in by.
#[inline(always)]
fn note_flow(work: &mut Work, found: Option<&'static mut Flow>) {
    work.read_clock();
    let flow = match found {
        Some(flow) => {
            let has_moved = flow.is_inbound()
                && work.packet.piece == Piece::Whole
                && !work.packet.is_icmp_error
                && flow.gateway != work.gateways.nodes[work.slot()];
            if work.packet.opens || has_moved {
                flow::restart(work, flow, Flow::INBOUND);
            }
            flow
        }
        None => {
            let Some(flow) = begin(work) else { return };
            flow
        }
    };
    // A flow that nothing here answers must not stay long.
    flow.answered |= u8::from(flow.sent.packets != 0);
    sticky::touch(flow, &work.other.key, work.now_ms);
    flow::note_end(&work.packet, &mut flow.closed_in, &mut flow.closed_out);
}

#[inline(always)]
fn begin(work: &mut Work) -> Option<&'static mut Flow> {
    let packet = &work.packet;
    if packet.is_icmp_error || packet.piece == Piece::LaterFragment || packet.tcp_flags & RST != 0 {
        return None;
    }
    let flow = flow::enter(work, |work| &work.other.key)?;
    flow.slot |= Flow::INBOUND;
    Some(flow)
}
