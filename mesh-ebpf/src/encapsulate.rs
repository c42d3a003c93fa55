//! The first hop: find the packet's route, and choose its format.

use mesh_common::DropReason;
use mesh_common::header::{DataHeader, Kind};
use mesh_common::maps::{Flow, Link, Route};
use mesh_common::option::Spray;
use mesh_common::tunnel::TunnelHeader;
use mesh_common::upcall::Ticket;

use crate::directory::{self, End};
use crate::frame::{ETHERNET_LEN, Shape};
use crate::kernel::{self, Skb, Table, Verdict, reload, save};
use crate::maps::CLASS_TRAFFIC;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Piece, digest};
use crate::work::{Halt, Place, Work};
use crate::{flow, gateway, mss, policy, push, relay, replies, ticket, ttl, tunnel, underlay};

#[inline(always)]
fn to_daemon(work: &mut Work, cause: u8, value: u32) -> Result<(), Halt> {
    (work.ticket.cause, work.ticket.value) = (cause, value);
    Err(Halt::Daemon)
}

#[inline(always)]
pub fn send(skb: Skb) -> Verdict {
    let work = Work::fetch()?;
    inspect(skb, work)?;
    // The verifier checks this longest of loops once for each state that reaches it, so it is early.
    policy::classify(work);
    if reload(&work.settings.has_underlays) != 0 {
        underlay::refuse(&work.packet)?;
    }
    let mut flow = None;
    match find_node(skb, work, &mut flow).and_then(|()| forward(skb, work, flow)) {
        Ok(()) => Ok(kernel::send_out(work.egress)),
        Err(Halt::Drop(reason)) => Err(reason),
        Err(Halt::Cut) => ticket::cut(skb, work),
        Err(Halt::Daemon) => ticket::hand_over(skb, work),
        Err(Halt::Tunnel) => {
            tunnel::send(skb, work.route.node, work.ticket.mark as u16, TunnelHeader::REPLY)
        }
    }
}

/// Fills in what can be read from the packet itself.
#[inline(always)]
fn inspect(skb: Skb, work: &mut Work) -> Result<(), DropReason> {
    if !matches!(skb.ethertype(), ETHERTYPE_IPV4 | ETHERTYPE_IPV6) {
        return Err(DropReason::BadPacket);
    }
    work.read_packet(skb)?;
    if !work.packet.is_routable() {
        return Err(DropReason::NotUnicast);
    }
    if reload(&work.packet.piece) != Piece::Whole {
        work.packet.join_fragments();
    }
    // Without ports, the kernel may still see flows: in a tunnel, or by their labels.
    let key = &work.packet.key;
    work.hash = if key.has_ports() { digest(key) } else { skb.flow_hash() };
    ticket::take(skb, work);
    (work.able, work.option.kind, work.mtu_offered) = (0, 0, u32::MAX);
    Ok(())
}

/// Sets the route's node and the option, and `flow` if the packet's has an entry.
#[inline(always)]
fn find_node(skb: Skb, work: &mut Work, flow: &mut Option<&'static mut Flow>) -> Result<(), Halt> {
    // Segments share one header, and so cannot each have a number. A lone one goes the same way,
    // or it would overtake them.
    let needs_cutting = |work: &Work| work.is_tcp_data() && ticket::is_fresh(work);
    match directory::locate(work, End::Destination) {
        (Place::Owned, node) => {
            work.route.node = node;
            if let Some(shares) = replies::shares(work) {
                if needs_cutting(work) {
                    return Err(Halt::Cut);
                }
                replies::take_turn(work, shares)?;
                let carrier = replies::carrier(work, shares);
                if carrier != work.local.node {
                    work.route.node = carrier;
                    return Err(Halt::Tunnel);
                }
            }
            if let Some(number) = reload(&work.ticket).number()
                && work.packet.piece == Piece::Whole
            {
                work.option = Spray::reply(number);
            }
            Ok(())
        }
        (Place::Outside, _) if work.ticket.number().is_none() => {
            *flow = gateway::choose(skb, work);
            match reload(&work.able) {
                0 if work.named.strict != 0 => to_daemon(work, Ticket::NO_GATEWAY, 0),
                0 => to_daemon(work, Ticket::NO_NODE, 0),
                _ if reload(&work.option.kind) != 0 && needs_cutting(work) => Err(Halt::Cut),
                _ => Ok(()),
            }
        }
        _ => to_daemon(work, Ticket::NO_NODE, 0),
    }
}

/// Puts the header on, and sets `work.egress`.
#[inline(always)]
fn forward(skb: Skb, work: &mut Work, flow: Option<&mut Flow>) -> Result<(), Halt> {
    let mut link = directory::route(work).and_then(|route| relay::link(route.first));
    let prepared = match &mut link {
        Some(link) => prepare(skb, work, link),
        None => to_daemon(work, Ticket::NO_ROUTE, work.route.node.0),
    };
    save(&mut work.prepared, prepared);
    // The pieces of a packet that is cut come here again.
    if let Some(flow) = flow
        && reload(&work.prepared) != Err(Halt::Cut)
    {
        flow::note_sent(work, flow);
        if reload(&work.option.kind) != 0 {
            gateway::charge(work, flow)?;
        }
    }
    reload(&work.prepared)?;
    let link = link.ok_or(DropReason::Internal)?;
    push::fill(skb, work, link)?;
    if reload(&work.packet.is_probe) {
        ttl::count_relays(skb, work)?;
    }
    count(work, link);
    work.egress = link.ifindex;
    Ok(())
}

/// Drafts the header, chooses its format and makes room for it.
#[inline(always)]
fn prepare(skb: Skb, work: &mut Work, link: &mut Link) -> Result<(), Halt> {
    let route = work.known_route();
    let (link_mtu, is_wrapped) = (u32::from(route.link_mtu.min(link.mtu)), route.is_wrapped());
    work.header = draft(work, route, link);
    // A relay of the first release would not answer.
    work.packet.is_probe &= is_wrapped;
    if reload(&work.packet.is_probe) {
        ttl::shorten_route(skb, work);
    }
    let room = |shape: Shape| link_mtu.saturating_sub(shape.overhead(&work.header) as u32);
    let (most, best) =
        (room(Shape::Short), room(if is_wrapped { Shape::Wrapped } else { Shape::Short }));
    if work.segments.largest > most {
        return to_daemon(work, Ticket::TOO_BIG, most);
    }
    let wraps = is_wrapped && !is_small_icmp(work) && !is_oversized(work, best);
    save(&mut work.shape, if wraps { Shape::Wrapped } else { Shape::Short });
    mss::clamp(skb, &work.packet, best.min(work.mtu_offered));
    let made = match reload(&work.shape) {
        _ if link.egress == Link::CLOSED => Err(DropReason::PortDown),
        // No hardware finds the packet behind the short header.
        Shape::Short
            if !link.is_software()
                && ticket::is_fresh(work)
                && (work.is_tcp_data() || skb.has_open_checksum()) =>
        {
            return Err(Halt::Cut);
        }
        shape => push::make_room(skb, work, shape),
    };
    match made {
        Ok(()) => Ok(()),
        Err(DropReason::Internal) if ticket::is_fresh(work) => Err(Halt::Cut),
        Err(reason) => {
            relay::count(link, |counts| counts.redirect_failures += u64::from(work.segments.count));
            Err(reason.into())
        }
    }
}

#[inline(always)]
fn draft(work: &Work, route: &Route, link: &Link) -> DataHeader {
    let kind = if work.packet.key.ipv6 == 0 { Kind::Ipv4 } else { Kind::Ipv6 };
    DataHeader {
        priority: work.packet.priority(),
        flow_hash: ((work.hash >> 16) as u16 ^ work.hash as u16).into(),
        threshold: route.threshold.0,
        option_units: (work.option.kind != 0).into(),
        ..DataHeader::new(kind, route.hops, link.peer_label, work.local.node, work.route.node)
    }
}

/// Whether the packet would gain nothing by the wrapped format: no offload takes ICMP, its order
/// does not matter, and it has no class or ECN for a queue to see. A larger ping is wrapped all the
/// same, so that there is one that tests the way of other traffic.
#[inline(always)]
fn is_small_icmp(work: &Work) -> bool {
    const LARGEST: u32 = 128;
    work.packet.is_icmp() && work.packet.traffic_class == 0 && work.segments.largest <= LARGEST
}

/// Whether the flow has had a packet larger than `room`. It then keeps to the short header, since
/// the two formats may take different queues.
#[inline(always)]
fn is_oversized(work: &mut Work, room: u32) -> bool {
    let noted = &mut work.oversized[work.hash as usize % 64];
    if work.segments.largest > room {
        *noted = !work.hash;
    }
    *noted == !work.hash
}

#[inline(always)]
fn count(work: &Work, link: &mut Link) {
    let added = work.shape.overhead(&work.header) as u32;
    relay::count(link, |counts| counts.sent += work.segments.traffic(ETHERNET_LEN as u32 + added));
    if let Some(class) = CLASS_TRAFFIC.entry(&work.class) {
        *class += work.segments.traffic(0);
    }
    if work.able != 0 {
        gateway::count_outbound(work);
    }
}
