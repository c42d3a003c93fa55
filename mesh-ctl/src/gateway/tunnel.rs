//! The tunnel between gateways: its VXLAN device, and the knocks that prove the way.

use std::io;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use mesh_common::ETHERTYPE_CONTROL;
use mesh_common::option::MAX_SPRAYED_LEN;
use mesh_common::tunnel::{PORT, TunnelHeader, VXLAN_HEADER};
use mesh_proto::{Families, Family, TunnelPeer};
use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::{LinkMessageBuilder, LinkVxlan};
use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

use crate::config::TUNNEL;
use crate::host::{self, Netlink};

pub async fn remove(netlink: &Netlink) -> Result<()> {
    let Some(device) = find(netlink).await? else { return Ok(()) };
    let removed = netlink.handle.link().del(device.index).execute().await;
    removed.map_err(host::os_error).with_context(|| format!("cannot remove {TUNNEL}"))
}

async fn find(netlink: &Netlink) -> Result<Option<host::Link>> {
    Ok(netlink.links().await?.into_iter().find(|link| link.name == TUNNEL))
}

/// Makes the device, and leaves it down.
pub async fn create(netlink: &Netlink) -> Result<host::Link> {
    let device =
        LinkMessageBuilder::<LinkVxlan>::new(TUNNEL).collect_metadata(true).learning(false);
    let device = device.port(PORT).arp(false).multicast(false).build();
    let add = async || netlink.handle.link().add(device.clone()).execute().await;
    match mesh_datapath::modules::retry_async(add).await.map_err(host::os_error) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
            return Err(error).context("`packet` mode needs a kernel with CONFIG_VXLAN");
        }
        // It must not chatter. A kernel without IPv6 has no such key.
        _ => drop(host::write_sysctl(&format!("ipv6/conf/{TUNNEL}/addr_gen_mode"), "1")),
    }
    find(netlink).await?.with_context(|| format!("another device has UDP port {PORT}"))
}

/// A knock is as large as the largest sprayed packet, and is routed as one would be.
pub fn knock(sockets: &mut Families<Option<Socket>>, peer: &TunnelPeer) -> io::Result<usize> {
    let header = TunnelHeader {
        token: peer.token,
        sequence: 0.into(),
        reserved: 0.into(),
        ethertype: ETHERTYPE_CONTROL.into(),
    };
    let datagram = [&VXLAN_HEADER, header.as_bytes(), &[0; MAX_SPRAYED_LEN as usize]].concat();
    let to = SocketAddr::new(peer.address, PORT);
    let socket = match &mut sockets[Family::of(peer.address)] {
        Some(socket) => socket,
        none => none.insert(Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?),
    };
    if to.is_ipv6() {
        // The device does not fragment IPv6, so a knock must not get through that way.
        setsockopt(socket, sockopt::Ipv6DontFrag, &true)?;
    }
    socket.send_to(&datagram, &to.into())
}
