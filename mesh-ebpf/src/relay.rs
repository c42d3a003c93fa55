//! The work of every hop, for both hooks and both formats: check where a frame came from, count it, and move it one
//! link on.

use mesh_common::header::{DataHeader, Kind, MAX_ECHO_HOPS, MAX_HOPS, VERSION};
use mesh_common::maps::{FlowKey, Link, LinkTraffic, MacWords};
use mesh_common::upcall::Notice;
use mesh_common::{DropReason, LinkLabel};

use crate::frame::{ETHERNET_LEN, Ethernet, Segments, Shape};
use crate::kernel::{Frame, Table, Verdict};
use crate::maps::{LINK_TRAFFIC, LINKS};
use crate::report;

/// A well-formed frame from a neighbour.
pub struct Arrival<F> {
    frame: F,
    pub shape: Shape,
    ethernet: &'static mut Ethernet,
    pub header: &'static mut DataHeader,
    /// This node's slot of the route, in network byte order.
    slot: &'static mut u16,
    from: &'static mut Link,
    /// What it is on the wire, as whole frames.
    segments: Segments,
}

impl<F: Frame> Arrival<F> {
    /// Checks a frame, and if all is well passes it to `then`. Returned in a `Result`, one of its
    /// pointers would share bytes with the error, and the verifier would lose track of it.
    #[inline(always)]
    pub fn admit(frame: F, shape: Shape, then: impl FnOnce(Self) -> Verdict) -> Verdict {
        let ethernet: &mut Ethernet = frame.view(0).ok_or(DropReason::Truncated)?;
        let header: &mut DataHeader =
            frame.view(shape.header_offset()).ok_or(DropReason::Truncated)?;
        let from = link(LinkLabel(header.ingress.get())).ok_or(DropReason::NotNeighbor);
        let index = usize::from(header.index);
        check(header)?;
        let packet = ETHERNET_LEN + shape.overhead(header);
        if packet > frame.len() as usize {
            return Err(DropReason::Truncated);
        }
        let slot = frame.view(shape.slot_offset(index)).ok_or(DropReason::Truncated)?;
        let from = from?;
        if from.ifindex != frame.ifindex() || differ(&from.peer_mac, &ethernet.source) {
            return Err(DropReason::NotNeighbor);
        }
        if differ(&from.local_mac, &ethernet.destination) {
            return Err(DropReason::NotForUs);
        }
        then(Self { frame, shape, ethernet, header, slot, from, segments: measure(frame, packet) })
    }

    #[inline(always)]
    pub fn is_last_hop(&self) -> bool {
        self.header.index + 1 == self.header.hops
    }

    #[inline(always)]
    pub fn next_label(&self) -> LinkLabel {
        LinkLabel(u16::from_be(*self.slot))
    }

    #[inline(always)]
    fn carries_ip(&self) -> bool {
        self.header.is(Kind::Ipv4) || self.header.is(Kind::Ipv6)
    }

    /// The link that the frame can go on by. This changes nothing either.
    #[inline(always)]
    pub fn next_link(&self) -> Result<&'static mut Link, DropReason> {
        let to = link(self.next_label()).ok_or(DropReason::DeadEnd)?;
        if self.segments.largest > ETHERNET_LEN as u32 + u32::from(to.mtu) {
            return Err(DropReason::TooBig);
        }
        Ok(to)
    }

    /// Accounts for the link that the frame came over.
    #[inline(always)]
    pub fn note_receipt(&mut self) {
        if self.carries_ip() {
            count(self.from, |counts| counts.received += self.segments.traffic(0));
        }
        if self.from.signal.0 < self.header.threshold {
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
                count(to, |counts| counts.redirect_failures += u64::from(self.segments.count));
            }
            return Err(DropReason::PortDown);
        }
        if carries_ip {
            count(to, |counts| counts.sent += self.segments.traffic(0));
        }
        if to.signal.0 < self.header.threshold {
            self.alert(Notice::WEAK, to.label);
        }
        *self.slot = self.from.label.0.to_be();
        self.header.index += 1;
        self.header.ingress = to.peer_label.0.into();
        self.ethernet.cross(to);
        Ok(())
    }

    #[inline(always)]
    pub fn alert(&self, kind: u8, link: LinkLabel) {
        if !self.header.is(Kind::Echo) {
            report::alert(self.frame, self.shape, self.header, kind, link);
        }
    }
}

#[inline(always)]
fn check(header: &DataHeader) -> Result<(), DropReason> {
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

/// The kernel merges only TCP and UDP, and counts no segments in what a guest or a program made.
#[inline(always)]
fn measure(frame: impl Frame, packet: usize) -> Segments {
    let (len, size) = (frame.len(), frame.segment_size());
    if size == 0 {
        return Segments::one(len);
    }
    let Some(ip) = frame.load::<[u8; 10]>(packet) else { return Segments::one(len) };
    let (ip_len, protocol) = if ip[0] >> 4 == 4 { (ip[0] % 16 * 4, ip[9]) } else { (40, ip[6]) };
    let transport = packet + usize::from(ip_len);
    let words = if protocol == FlowKey::TCP { frame.load::<u8>(transport + 12) } else { None };
    let transport_len = words.map_or(8, |words| words / 16 * 4);
    Segments::of(len, transport as u32 + u32::from(transport_len), size)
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
