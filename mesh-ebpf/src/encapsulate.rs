//! The first hop: find the packet's route, and put it in front of the packet.

use aya_ebpf::maps::lpm_trie::Key;
use mesh_common::header::{DataHeader, FIXED_LEN, Kind, UNIT, header_len};
use mesh_common::maps::{Flow, Link, PrefixKey, Route, Traffic};
use mesh_common::option::Spray;
use mesh_common::upcall::{Ticket, mark};
use mesh_common::{DropReason, ETHERTYPE_DATA};
use zerocopy::IntoBytes;

use crate::frame::{ETHERNET_LEN, Ethernet, Head};
use crate::gateway;
use crate::kernel::{self, Frame, Skb, Table, Verdict, reload};
use crate::maps::{CLASS_TRAFFIC, HOSTS, LOCAL, MESH_PREFIXES, PREFIXES, ROUTES};
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Packet, Piece};
use crate::relay;
use crate::work::{Front, WORK, Work};
use crate::{mss, policy, report};

#[inline(always)]
pub fn send(skb: Skb) -> Verdict {
    let work = WORK.entry(&0).ok_or(DropReason::Internal)?;
    inspect(skb, work)?;
    policy::classify(work);
    let mut sprayed = None;
    if !find_owner(work) {
        if !is_in_mesh(&work.packet) {
            sprayed = gateway::choose(skb, work);
        }
        if reload(&work.able) == 0 {
            return hand_over(skb, work, Ticket::NO_NODE, 0);
        }
    }
    let node = work.route.node.0;
    let Some(route) = ROUTES.entry(&work.route) else {
        return hand_over(skb, work, Ticket::NO_ROUTE, node);
    };
    let Some(link) = relay::link(route.first) else {
        return hand_over(skb, work, Ticket::NO_ROUTE, node);
    };
    let options = if sprayed.is_some() { size_of::<Spray>() } else { 0 };
    let added = draft(work, route, link, options)?;
    let mtu = u32::from(route.link_mtu.min(link.mtu)).saturating_sub(added);
    if route.armed != 0 {
        report::route_used(&work.route, route);
    }
    if work.largest > mtu {
        return hand_over(skb, work, Ticket::TOO_BIG, mtu);
    }
    // Segments share one header, and so cannot each have a sequence number.
    if sprayed.is_some() && work.traffic.packets > 1 {
        return hand_over(skb, work, Ticket::SEGMENTED, 0);
    }
    mss::clamp(skb, &work.packet, mtu);
    let pushed = push(skb, work, link, sprayed);
    count(work, link, added, pushed.is_ok());
    pushed.map(|()| kernel::send_out(link.ifindex))
}

/// Fills in what can be read from the packet itself.
#[inline(always)]
fn inspect(skb: Skb, work: &mut Work) -> Result<(), DropReason> {
    if !matches!(skb.ethertype(), ETHERTYPE_IPV4 | ETHERTYPE_IPV6)
        || !work.packet.read(skb, ETHERNET_LEN)
    {
        return Err(DropReason::BadPacket);
    }
    if !work.packet.is_routable() {
        return Err(DropReason::NotUnicast);
    }
    if work.packet.piece != Piece::Whole {
        work.packet.join_fragments();
    }
    let returned = skb.load::<Ticket>(0).filter(|ticket| ticket.cause == Ticket::RETURNED);
    work.ticket = returned.unwrap_or(Ticket { mark: skb.mark(), ..Ticket::default() });
    (work.route.class, work.able) = (0, 0);
    measure(skb, work);
    Ok(())
}

#[inline(always)]
fn measure(skb: Skb, work: &mut Work) {
    let len = skb.len() - ETHERNET_LEN as u32;
    let headers = u32::from(work.packet.transport + work.packet.transport_len);
    let headers = headers.wrapping_sub(ETHERNET_LEN as u32);
    (work.largest, work.traffic) = (len, Traffic { packets: 1, bytes: len.into() });
    let segment = skb.segment_size();
    if segment != 0 && len > headers + segment {
        let more = (len - headers - 1) / segment;
        work.largest = headers + segment;
        work.traffic += Traffic { packets: more.into(), bytes: (more * headers).into() };
    }
}

/// Sets the route's node to the one that has the destination, if that is known.
#[inline(always)]
fn find_owner(work: &mut Work) -> bool {
    let host = HOSTS.entry(&work.packet.key.destination).map(|node| *node);
    let owner = host.or_else(|| PREFIXES.get(prefix_key(&work.packet)).copied());
    owner.map(|node| work.route.node = node).is_some()
}

#[inline(always)]
fn is_in_mesh(packet: &Packet) -> bool {
    MESH_PREFIXES.get(prefix_key(packet)).is_some()
}

#[inline(always)]
fn prefix_key(packet: &Packet) -> Key<PrefixKey> {
    let key = PrefixKey { ipv6: packet.key.ipv6.into(), address: packet.key.destination };
    Key::new(PrefixKey::BITS, key)
}

/// Copies the route into `work.front`, and returns the size of the whole header.
#[inline(always)]
fn draft(work: &mut Work, route: &Route, link: &Link, options: usize) -> Result<u32, DropReason> {
    let source = LOCAL.entry(&0).ok_or(DropReason::Internal)?.node;
    let kind = if work.packet.key.ipv6 == 0 { Kind::Ipv4 } else { Kind::Ipv6 };
    let header = DataHeader {
        priority: work.packet.priority(),
        threshold: route.threshold.0,
        option_units: (options / UNIT) as u8,
        ..DataHeader::new(kind, route.hops, link.peer_label, source, work.route.node)
    };
    work.front.head = Head { ethernet: Ethernet::over(link), header };
    // A plain copy would go byte by byte, and touch cache lines that a short route does not fill.
    let words = (header_len(header.hops.into()) - FIXED_LEN) / UNIT;
    for (to, from) in work.front.slots.iter_mut().zip(&route.slots).take(words) {
        *to = reload(from);
    }
    Ok(header.total_len() as u32)
}

/// Puts the drafted header on the packet.
#[inline(always)]
fn push(skb: Skb, work: &mut Work, link: &Link, flow: Option<&mut Flow>) -> Result<(), DropReason> {
    if link.egress == Link::CLOSED {
        return Err(DropReason::PortDown);
    }
    let header = &mut work.front.head.header;
    let hash = skb.flow_hash();
    header.flow_hash = ((hash >> 16) as u16 ^ hash as u16).into();
    let (hash, priority) = relay::queueing(header);
    skb.set_queueing(hash, priority);
    skb.grow_head(header.total_len() as u32)?;
    let end = ETHERNET_LEN + header_len(header.hops.into());
    let front = work.front.as_bytes().get(Front::LEAD..Front::LEAD + end);
    skb.store(0, front.ok_or(DropReason::Internal)?)?;
    // The number is taken last, since the gateway waits for one that never comes.
    flow.map_or(Ok(()), |flow| {
        skb.store(end, &Spray::new(flow.gateway, kernel::fetch_add(&mut flow.sequence, 1) as u16))
    })
}

#[inline(always)]
fn count(work: &Work, link: &mut Link, added: u32, sent: bool) {
    let Traffic { packets, bytes } = work.traffic;
    if !sent {
        return relay::count(link, |counts| counts.redirect_failures += packets);
    }
    let bytes = bytes + packets * (ETHERNET_LEN as u64 + u64::from(added));
    relay::count(link, |counts| counts.sent += Traffic { packets, bytes });
    if let Some(class) = CLASS_TRAFFIC.entry(&work.route.class) {
        *class += work.traffic;
    }
    if work.able != 0 {
        gateway::count_outbound(work);
    }
}

/// Sends the packet back through the veth pair, to the daemon's socket on `mesh0`. This end has no
/// offloads, so the kernel cuts it up and finishes its checksums on the way.
#[inline(always)]
fn hand_over(skb: Skb, work: &mut Work, cause: u8, value: u32) -> Verdict {
    work.ticket = Ticket { cause, value, class: work.route.class as u8, ..work.ticket };
    skb.store(0, &work.ticket)?;
    skb.store(size_of::<Ticket>(), &ETHERTYPE_DATA.to_be())?;
    skb.set_mark(mark::SLOW_PATH);
    Ok(kernel::send_out(skb.ifindex()))
}
