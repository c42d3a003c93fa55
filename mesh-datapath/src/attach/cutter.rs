//! A veth pair without offloads. What the programs send into one end comes out of the other in
//! segments with finished checksums.
//!
//! The way back from `mesh0`'s peer does the same, but it ends on `mesh0`. A filter there needs a
//! qdisc, and adding one to an interface in use drops what it sends meanwhile.

use std::{fs, io};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};

use super::interface::Interface;
use super::netlink::Netlink;
use crate::modules;

/// The names of the end that packets are sent into, and of the end where a program takes them.
pub const CUTTER: [&str; 2] = ["mesh0-cut", "mesh0-cut-bpf"];

/// Finds both ends, and makes them if they are missing.
pub fn ensure(route: &Netlink) -> io::Result<[Interface; 2]> {
    let find = || Ok([Interface::named(route, CUTTER[0])?, Interface::named(route, CUTTER[1])?]);
    find().or_else(|_: io::Error| {
        remove(route)?;
        let [mut pair, peer] = CUTTER.map(end);
        let data = InfoData::Veth(InfoVeth::Peer(peer));
        let info = vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(data)];
        pair.attributes.push(LinkAttribute::LinkInfo(info));
        modules::retry(|| route.request(NewLink(pair.clone()), NLM_F_CREATE | NLM_F_EXCL))?;
        for name in CUTTER {
            // Neither end may chatter. A kernel without IPv6 has no such key.
            let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
        }
        find()
    })
}

/// Returns whether the end was down.
pub fn raise(route: &Netlink, end: &Interface) -> io::Result<bool> {
    if !end.is_up {
        let mut link = LinkMessage::default();
        link.header.index = end.index;
        (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        route.request(SetLink(link), 0)?;
    }
    Ok(!end.is_up)
}

/// Either end takes the other with it.
pub fn remove(route: &Netlink) -> io::Result<()> {
    let Some(end) = CUTTER.iter().find_map(|name| Interface::named(route, name).ok()) else {
        return Ok(());
    };
    let mut link = LinkMessage::default();
    link.header.index = end.index;
    route.request(DelLink(link), 0).map(drop)
}

fn end(name: &str) -> LinkMessage {
    let mut link = LinkMessage::default();
    (link.header.flags, link.header.change_mask) = (LinkFlags::Noarp, LinkFlags::Noarp);
    // It takes whatever `mesh0` does.
    link.attributes = vec![LinkAttribute::IfName(name.into()), LinkAttribute::Mtu(u16::MAX.into())];
    link
}
