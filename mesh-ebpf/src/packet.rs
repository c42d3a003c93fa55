//! Reads what forwarding needs from an IP packet.

use core::ops::RangeInclusive;

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use mesh_common::maps::{Address, FlowKey};
use zerocopy::FromBytes;

use crate::kernel::{Skb, Table, reload};

/// What the first fragments of recent packets said. The key has their identification as its ports.
#[map]
static FRAGMENTS: LruHashMap<FlowKey, Transport> = LruHashMap::with_max_entries(2048, 0);

pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86DD;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
const ACK: u8 = 0x10;

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;
/// A packet with more extension headers than this is forwarded without regard to its ports.
const MAX_EXTENSIONS: usize = 4;

/// traceroute counts up from the first, by one for each probe.
const TRACEROUTE_PORTS: RangeInclusive<u16> = 33434..=33534;

/// The size of a UDP or ICMP header.
pub const SHORT_HEADER_LEN: u16 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Piece {
    Whole,
    FirstFragment,
    LaterFragment,
}

/// A summary of an IP packet.
#[repr(C, align(8))]
pub struct Packet {
    pub key: FlowKey,
    /// Where the transport header starts in the frame.
    pub transport: u16,
    /// The size of the transport header.
    pub transport_len: u16,
    /// The identification that its fragments share.
    fragment_id: u32,
    pub piece: Piece,
    /// The DSCP, and below it the ECN field.
    pub traffic_class: u8,
    /// Zero unless it is TCP.
    pub tcp_flags: u8,
    /// It is an ICMP error, and quotes another packet after its transport header.
    pub is_icmp_error: bool,
    /// It begins an exchange: a SYN without ACK, or an echo request.
    pub opens: bool,
    /// It is an echo request, or goes to one of traceroute's ports.
    pub is_probe: bool,
}

/// What only the first fragment of a packet shows.
#[repr(C)]
pub struct Transport {
    ports: [u16; 2],
    protocol: u32,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Ipv4 {
    version_words: u8,
    tos: u8,
    _len: u16,
    id: u16,
    fragment: u16,
    _ttl: u8,
    protocol: u8,
    _checksum: u16,
    source: u32,
    destination: u32,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Ipv6 {
    version_class_label: u32,
    _len: u16,
    next: u8,
    _hop_limit: u8,
    source: Address,
    destination: Address,
}

/// The start of any extension header, named as in a fragment header.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Extension {
    next: u8,
    units: u8,
    fragment: u16,
    id: u32,
}

impl Packet {
    /// Reads the packet at `offset`. Returns false if it is not IP.
    #[inline(always)]
    pub fn read(&mut self, skb: Skb, offset: usize) -> bool {
        // One assignment of the whole would become a call that clears byte by byte.
        self.set_ports([0; 2]);
        (self.key.ipv6, self.piece, self.transport_len) = (0, Piece::Whole, 0);
        (self.tcp_flags, self.is_icmp_error, self.opens, self.is_probe) = (0, false, false, false);
        let is_ip = match skb.peek::<Ipv4>(offset) {
            Some(ip) if ip.version_words >> 4 == 4 => self.read_ipv4(&ip, offset),
            Some(ip) if ip.version_words >> 4 == 6 => self.read_ipv6(skb, offset),
            _ => false,
        };
        if is_ip && reload(&self.piece) != Piece::LaterFragment {
            self.read_transport(skb);
        }
        is_ip
    }

    #[inline(always)]
    fn read_ipv4(&mut self, ip: &Ipv4, offset: usize) -> bool {
        self.key.source = Address::mapped(ip.source);
        self.key.destination = Address::mapped(ip.destination);
        self.key.protocol = ip.protocol;
        self.traffic_class = ip.tos;
        let fragment = u16::from_be(ip.fragment);
        self.set_piece(ip.id.into(), fragment & 0x1FFF, fragment & 0x2000 != 0);
        let header_len = usize::from(ip.version_words & 0xF) * 4;
        self.transport = (offset + header_len) as u16;
        header_len >= size_of::<Ipv4>()
    }

    #[inline(always)]
    fn read_ipv6(&mut self, skb: Skb, offset: usize) -> bool {
        let Some(ip) = skb.peek::<Ipv6>(offset) else { return false };
        self.key.source = ip.source;
        self.key.destination = ip.destination;
        self.key.protocol = ip.next;
        self.key.ipv6 = 1;
        self.traffic_class = (u32::from_be(ip.version_class_label) >> 20) as u8;
        self.transport = (offset + size_of::<Ipv6>()) as u16;
        for _ in 0..MAX_EXTENSIONS {
            let kind = reload(&self.key.protocol);
            if !matches!(kind, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
                || reload(&self.piece) == Piece::LaterFragment
            {
                break;
            }
            let Some(extension) = skb.peek::<Extension>(self.transport.into()) else { break };
            self.key.protocol = extension.next;
            self.transport += size_of::<Extension>() as u16;
            if kind == FRAGMENT {
                let fragment = u16::from_be(extension.fragment);
                self.set_piece(extension.id, fragment >> 3, fragment & 1 != 0);
            } else {
                self.transport += u16::from(extension.units) * 8;
            }
        }
        true
    }

    #[inline(always)]
    fn set_piece(&mut self, id: u32, offset: u16, more: bool) {
        self.fragment_id = id;
        self.piece = match (offset, more) {
            (0, false) => Piece::Whole,
            (0, true) => Piece::FirstFragment,
            _ => Piece::LaterFragment,
        };
    }

    /// Takes what there is: a quoted packet may end after its ports.
    #[inline(always)]
    fn read_transport(&mut self, skb: Skb) {
        let at = usize::from(reload(&self.transport));
        let Some(ports) = skb.peek::<[u16; 2]>(at) else { return };
        let icmp_type = ports[0].to_ne_bytes()[0];
        self.transport_len = SHORT_HEADER_LEN;
        match reload(&self.key.protocol) {
            ICMP => self.set_icmp(matches!(icmp_type, 3 | 11 | 12), icmp_type == 8),
            ICMPV6 => self.set_icmp(icmp_type < 128, icmp_type == 128),
            FlowKey::UDP => {
                self.set_ports(ports.map(u16::from_be));
                self.is_probe = TRACEROUTE_PORTS.contains(&self.key.destination_port);
            }
            FlowKey::TCP => {
                self.set_ports(ports.map(u16::from_be));
                if let Some([words, flags]) = skb.peek::<[u8; 2]>(at + 12) {
                    self.transport_len = u16::from(words >> 4) * 4;
                    (self.tcp_flags, self.opens) = (flags, flags & (SYN | ACK) == SYN);
                }
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn set_icmp(&mut self, is_error: bool, is_request: bool) {
        (self.is_icmp_error, self.opens, self.is_probe) = (is_error, is_request, is_request);
    }

    #[inline(always)]
    fn set_ports(&mut self, ports: [u16; 2]) {
        [self.key.source_port, self.key.destination_port] = ports;
    }

    /// Gives a later fragment the ports of the first, and so its policy and its gateway.
    #[inline(always)]
    pub fn join_fragments(&mut self) {
        let id = FlowKey {
            source_port: (self.fragment_id >> 16) as u16,
            destination_port: self.fragment_id as u16,
            // IPv6 fragments of one packet need not agree on it.
            protocol: if self.key.ipv6 == 0 { self.key.protocol } else { 0 },
            ..self.key
        };
        if self.piece == Piece::FirstFragment {
            let ports = [self.key.source_port, self.key.destination_port];
            // Without the entry the other fragments form a flow of their own, which still forwards.
            let _ =
                FRAGMENTS.insert(id, Transport { ports, protocol: self.key.protocol.into() }, 0);
        } else if let Some(first) = FRAGMENTS.entry(&id) {
            self.set_ports(first.ports);
            self.key.protocol = first.protocol as u8;
        }
    }

    /// Whether the destination is one host that may be beyond this link.
    #[inline(always)]
    pub fn is_routable(&self) -> bool {
        let words = &self.key.destination.0;
        if self.key.ipv6 == 0 {
            return u32::from_be(words[3]) >> 28 != 0xE && words[3] != u32::MAX;
        }
        let first = u32::from_be(words[0]);
        first >> 24 != 0xFF && first >> 22 != 0xFE80 >> 6
    }

    #[inline(always)]
    pub fn is_icmp(&self) -> bool {
        matches!(self.key.protocol, ICMP | ICMPV6)
    }

    #[inline(always)]
    pub fn dscp(&self) -> u8 {
        self.traffic_class >> 2
    }

    /// Whether it may be numbered and take another way than the rest of its flow.
    #[inline(always)]
    pub fn can_be_sprayed(&self) -> bool {
        self.key.has_ports() && self.piece == Piece::Whole && self.tcp_flags & SYN == 0
    }

    /// The 802.1D priority: the top three bits of the DSCP, but for the classes that RFC 8325
    /// places elsewhere.
    #[inline(always)]
    pub fn priority(&self) -> u8 {
        const LOWER_EFFORT: u8 = 1;
        const VOICE_ADMIT: u8 = 44;
        const EXPEDITED: u8 = 46;
        match self.dscp() {
            LOWER_EFFORT => 1,
            10..=16 => 0,
            17..=23 => 3,
            24..=31 => 4,
            VOICE_ADMIT | EXPEDITED => 6,
            other => other >> 3,
        }
    }
}

#[inline(always)]
pub fn digest(key: &FlowKey) -> u32 {
    let ports = u32::from(key.source_port) << 16 | u32::from(key.destination_port);
    let fold = |words: &[u32; 4]| mix(words[0] ^ words[2]) ^ words[1] ^ words[3];
    mix(mix(mix(ports) ^ fold(&key.source.0)) ^ fold(&key.destination.0))
}

/// Spreads every bit of a word over all of them.
#[inline(always)]
pub fn mix(word: u32) -> u32 {
    let wide = u64::from(word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((wide ^ wide >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 32) as u32
}
