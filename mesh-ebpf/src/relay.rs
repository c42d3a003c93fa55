//! The work of every hop, for both hooks: check where a frame came from, count it, and move it one
//! link on.

use mesh_common::header::{DataHeader, Kind, MAX_ECHO_HOPS, MAX_HOPS, VERSION};
use mesh_common::maps::{Link, LinkTraffic, MacWords, Traffic};
use mesh_common::upcall::Notice;
use mesh_common::{DropReason, LinkLabel};

use crate::frame::{ETHERNET_LEN, Head, ROUTE_OFFSET};
use crate::kernel::{Frame, Table};
use crate::maps::{LINK_TRAFFIC, LINKS};
use crate::report;

/// A well-formed frame from a neighbour.
pub struct Arrival<F> {
    frame: F,
    pub head: &'static mut Head,
    /// This node's slot of the route, in network byte order.
    slot: &'static mut u16,
    from: &'static mut Link,
    /// What it adds to a link's counts.
    traffic: Traffic,
}

impl<F: Frame> Arrival<F> {
    /// Checks a frame, and changes nothing.
    #[inline(always)]
    pub fn admit(frame: F) -> Result<Self, DropReason> {
        let head: &mut Head = frame.view(0).ok_or(DropReason::Truncated)?;
        let header = &head.header;
        let from = link(LinkLabel(header.ingress.get())).ok_or(DropReason::NotNeighbor);
        let index = usize::from(header.index);
        check_shape(header)?;
        let len = frame.len();
        if ETHERNET_LEN + header.total_len() > len as usize {
            return Err(DropReason::Truncated);
        }
        let slot = frame.view(ROUTE_OFFSET + 2 * index).ok_or(DropReason::Truncated)?;
        let from = from?;
        if from.ifindex != frame.ifindex() || differ(&from.peer_mac, &head.ethernet.source) {
            return Err(DropReason::NotNeighbor);
        }
        if differ(&from.local_mac, &head.ethernet.destination) {
            return Err(DropReason::NotForUs);
        }
        let traffic = Traffic { packets: frame.segments().into(), bytes: len.into() };
        Ok(Self { frame, head, slot, from, traffic })
    }

    #[inline(always)]
    pub fn is_last_hop(&self) -> bool {
        self.head.header.index + 1 == self.head.header.hops
    }

    #[inline(always)]
    pub fn next_label(&self) -> LinkLabel {
        LinkLabel(u16::from_be(*self.slot))
    }

    #[inline(always)]
    fn carries_ip(&self) -> bool {
        self.head.header.is(Kind::Ipv4) || self.head.header.is(Kind::Ipv6)
    }

    /// The link that the frame can go on by. This changes nothing either.
    #[inline(always)]
    pub fn next_link(&self) -> Result<&'static mut Link, DropReason> {
        let to = link(self.next_label()).ok_or(DropReason::DeadEnd)?;
        let too_long = self.traffic.bytes > ETHERNET_LEN as u64 + u64::from(to.mtu);
        if too_long && self.traffic.packets == 1 {
            return Err(DropReason::TooBig);
        }
        Ok(to)
    }

    /// Accounts for the link that the frame came over.
    #[inline(always)]
    pub fn note_receipt(&mut self) {
        if self.carries_ip() {
            count(self.from, |counts| counts.received += self.traffic);
        }
        if self.from.signal.0 < self.head.header.threshold {
            self.alert(Notice::WEAK, self.from.label);
        }
    }

    /// Accounts for `to`, and rewrites the frame to cross it.
    #[inline(always)]
    pub fn advance(&mut self, to: &mut Link) -> Result<(), DropReason> {
        let carries_ip = self.carries_ip();
        if to.flagged != 0 {
            self.alert(Notice::FLAGGED, to.label);
        }
        if to.egress == Link::CLOSED {
            if carries_ip {
                count(to, |counts| counts.redirect_failures += self.traffic.packets);
            }
            return Err(DropReason::PortDown);
        }
        if carries_ip {
            count(to, |counts| counts.sent += self.traffic);
        }
        if to.signal.0 < self.head.header.threshold {
            self.alert(Notice::WEAK, to.label);
        }
        *self.slot = self.from.label.0.to_be();
        self.head.header.index += 1;
        self.head.header.ingress = to.peer_label.0.into();
        // Assigned whole, an address would be copied through the stack or byte by byte.
        for word in 0..3 {
            self.head.ethernet.destination[word] = to.peer_mac[word];
            self.head.ethernet.source[word] = to.local_mac[word];
        }
        Ok(())
    }

    #[inline(always)]
    pub fn alert(&self, kind: u8, link: LinkLabel) {
        if !self.head.header.is(Kind::Echo) {
            report::alert(self.frame, kind, link);
        }
    }
}

#[inline(always)]
fn check_shape(header: &DataHeader) -> Result<(), DropReason> {
    // Only the last node needs to know the kind, so a new one can cross older relays.
    if header.version_kind >> 4 != VERSION {
        return Err(DropReason::UnknownVersion);
    }
    let longest = if header.is(Kind::Echo) { MAX_ECHO_HOPS } else { MAX_HOPS };
    if header.index >= header.hops || usize::from(header.hops) > longest {
        return Err(DropReason::BadRoute);
    }
    Ok(())
}

#[inline(always)]
fn differ(a: &MacWords, b: &MacWords) -> bool {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) != 0
}

/// The link that has this very label, generation and all.
#[inline(always)]
pub fn link(label: LinkLabel) -> Option<&'static mut Link> {
    LINKS.entry(&label.slot().into()).filter(|link| link.label == label && label != LinkLabel::NONE)
}

/// Counts an IP packet on a link.
#[inline(always)]
pub fn count(link: &mut Link, add: impl FnOnce(&mut LinkTraffic)) {
    if let Some(counts) = LINK_TRAFFIC.entry(&link.label.slot().into()) {
        add(counts);
    }
    if link.armed != 0 {
        report::link_used(link);
    }
}

/// The hash and priority that a header asks the egress queue to use.
#[inline(always)]
pub fn queueing(header: &DataHeader) -> (u32, u32) {
    /// Wi-Fi reads this and the next seven priorities as those of 802.1D.
    const WIFI_PRIORITIES: u32 = 256;
    // Some queues use the high bits of the hash and others the low. Zero means that there is none.
    let hash = (u32::from(header.flow_hash.get()) + 1).wrapping_mul(0x9E37_79B1);
    (hash, WIFI_PRIORITIES + u32::from(header.priority & 7))
}
