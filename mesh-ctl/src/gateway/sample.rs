//! Packets like a user's, put into `mesh0` as if they had come through the mesh.
//!
//! They meet the same routing rules, firewalls and NAT. Our nftables table counts those that get
//! through and drops them, all but the pings, whose answers it counts and drops in turn.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use etherparse::{EtherType, IpHeaders, PacketBuilder, PacketBuilderStep};
use ipnet::IpNet;
use mesh_proto::Family;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, MsgFlags, sendto};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use super::nft::*;
use super::uplink::nowhere;
use crate::config::Config;
use crate::host::{MESH0, PEER};

/// Stands 8 bytes into the transport header of every sample, where no NAT changes it.
const MAGIC: u32 = u32::from_be_bytes(*b"mesh");
const MAGIC_AT: usize = 8;
const SOURCE_PORT: u16 = 5212;
/// The port that a firewall is least likely to close.
const HTTPS: u16 = 443;

/// How far a sample has got.
#[derive(Clone, Copy)]
pub enum Stage {
    /// A connection to an address that only a default route covers was about to leave.
    Anywhere,
    /// One to a probe host was.
    ProbeHost,
    PingOut,
    PingBack,
}

impl Stage {
    pub const ALL: [Self; 4] = [Self::Anywhere, Self::ProbeHost, Self::PingOut, Self::PingBack];

    pub fn counter(self, family: Family) -> String {
        let stage = ["anywhere", "probe-host", "ping-out", "ping-back"][self as usize];
        format!("{}-{stage}", nfproto(family))
    }
}

fn nfproto(family: Family) -> &'static str {
    if family == Family::Ipv4 { "ipv4" } else { "ipv6" }
}

/// The source of samples: an address of the mesh that is not this node's. Its owner, if it has
/// one, notices nothing.
pub fn stand_in(config: &Config, family: Family) -> Option<IpAddr> {
    let prefixes = config.mesh_prefixes.iter().filter(|it| Family::of(it.addr()) == family);
    let ends =
        |prefix: &IpNet| [prefix.hosts().next_back(), prefix.hosts().nth(1), Some(prefix.addr())];
    let candidates = prefixes.flat_map(ends).flatten().filter(|it| !config.addresses.contains(it));
    let is_special = |address: &IpAddr| match address {
        IpAddr::V4(address) => address.octets()[0] == 0 || address.octets()[0] >= 224,
        IpAddr::V6(address) => address.is_multicast() || address.is_unspecified(),
    };
    candidates.min_by_key(|it| (is_special(it), config.announce.iter().any(|own| own.contains(it))))
}

/// The part of our table that counts samples, and keeps them and their refusals from going further.
pub fn chains(uplink: &str, stand_ins: &[IpAddr]) -> Vec<Value> {
    let (mut commands, mut out, mut back) = (Vec::new(), Vec::new(), Vec::new());
    let jump = |target: &str| json!({ "jump": { "target": target } });
    let is_sample = is(word_at(MAGIC_AT), MAGIC);
    let mut sort = vec![json!([is_sample, is(meta("iifname"), MESH0), jump("sample-out")])];
    for stand_in in stand_ins {
        let family = Family::of(*stand_in);
        let (icmp, ip_len) = if family == Family::Ipv4 { ("icmp", 20) } else { ("icmpv6", 40) };
        let count = |stage: Stage| json!({ "counter": stage.counter(family) });
        let (of_family, leaves) =
            (is(meta("nfproto"), nfproto(family)), is(meta("oifname"), uplink));
        let opens = is(field("tcp", "flags"), "syn");
        let quotes = is(word_at(8 + ip_len + MAGIC_AT), MAGIC);
        commands.extend(Stage::ALL.map(|stage| counter(&stage.counter(family))));
        out.extend([
            json!([leaves, to(&nowhere(family).into()), opens, count(Stage::Anywhere), { "drop": null }]),
            json!([leaves, of_family, opens, count(Stage::ProbeHost)]),
            json!([leaves, is(field(icmp, "type"), "echo-request"), count(Stage::PingOut)]),
        ]);
        back.extend([
            json!([is(field(icmp, "type"), "echo-reply"), is_sample, count(Stage::PingBack), { "drop": null }]),
            json!([is_not(field(icmp, "type"), "echo-reply"), quotes, { "drop": null }]),
        ]);
        sort.push(json!([to(&(*stand_in).into()), jump("sample-back")]));
    }
    out.push(json!([is(field("tcp", "flags"), "syn"), { "drop": null }]));
    let reset = [is(field("tcp", "dport"), SOURCE_PORT), has(field("tcp", "flags"), "rst")];
    back.push(json!([reset[0], reset[1], { "drop": null }]));
    commands.extend(subchain("sample-out", out));
    commands.extend(subchain("sample-back", back));
    commands.extend(chain("samples", "filter", "postrouting", 120, sort));
    commands
}

/// The way into `mesh0`.
pub struct Inlet {
    socket: Socket,
    peer: LinkAddr,
    mesh_mac: [u8; 6],
}

impl Inlet {
    pub fn open() -> io::Result<Self> {
        let find = |name: &str| {
            let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == name);
            let link = entries.find_map(|entry| entry.address?.as_link_addr().copied());
            link.ok_or(io::Error::from(io::ErrorKind::NotFound))
        };
        Ok(Self {
            socket: Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?,
            peer: find(PEER)?,
            mesh_mac: find(MESH0)?.addr().unwrap_or_default(),
        })
    }

    /// The first packet of a connection. Should the table miss it, it ends at the next hop.
    pub fn connect(&self, from: IpAddr, to: IpAddr) {
        let mut tcp = etherparse::TcpHeader::new(SOURCE_PORT, HTTPS, 0, u16::MAX);
        (tcp.syn, tcp.acknowledgment_number) = (true, MAGIC);
        let mut frame = self.ethernet(to);
        let written = ip(from, to, 2).tcp_header(tcp).write(&mut frame, &[]);
        self.send(written.map(|()| frame).map_err(io::Error::other));
    }

    pub fn ping(&self, from: IpAddr, to: IpAddr, sequence: u16) {
        let (mut frame, ip, data) = (self.ethernet(to), ip(from, to, 64), MAGIC.to_be_bytes());
        let written = match Family::of(to) {
            Family::Ipv4 => ip.icmpv4_echo_request(SOURCE_PORT, sequence).write(&mut frame, &data),
            Family::Ipv6 => ip.icmpv6_echo_request(SOURCE_PORT, sequence).write(&mut frame, &data),
        };
        self.send(written.map(|()| frame).map_err(io::Error::other));
    }

    fn ethernet(&self, to: IpAddr) -> Vec<u8> {
        let kind = if to.is_ipv4() { EtherType::IPV4 } else { EtherType::IPV6 };
        [&self.mesh_mac[..], &self.mesh_mac, &kind.0.to_be_bytes()].concat()
    }

    fn send(&self, frame: io::Result<Vec<u8>>) {
        let send = |frame: Vec<u8>| {
            Ok(sendto(self.socket.as_raw_fd(), &frame, &self.peer, MsgFlags::empty())?)
        };
        if let Err(error) = frame.and_then(send) {
            tracing::debug!("cannot put a sample into {MESH0}: {error}");
        }
    }
}

fn ip(from: IpAddr, to: IpAddr, hops: u8) -> PacketBuilderStep<IpHeaders> {
    let wide = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), hops),
        _ => PacketBuilder::ipv6(wide(from), wide(to), hops),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stand_in_is_in_the_mesh_and_if_possible_not_at_this_node() {
        let of = |mesh: &str, announce: &[&str]| {
            let config = Config {
                addresses: vec!["198.18.0.2".parse().unwrap()],
                mesh_prefixes: vec![mesh.parse().unwrap()],
                announce: announce.iter().map(|it| it.parse().unwrap()).collect(),
                ..Config::default()
            };
            Family::ALL.map(|it| stand_in(&config, it).map(|it| it.to_string()).unwrap_or_default())
        };
        assert_eq!(of("198.18.0.0/16", &[]), ["198.18.255.254", ""]);
        assert_eq!(of("198.18.0.0/16", &["198.18.128.0/17"]), ["198.18.0.0", ""]);
        assert_eq!(of("fd18::/64", &[]), ["", "fd18::ffff:ffff:ffff:ffff"]);
        assert_eq!(of("198.18.0.2/32", &[]), ["", ""]);
    }
}
