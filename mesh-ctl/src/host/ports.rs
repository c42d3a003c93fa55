//! Interfaces as the protocol's ports.

use std::os::fd::AsRawFd;

use mesh_proto::Bitrate;
use mesh_proto::io::Port;
use socket2::{Domain, Socket, Type};

use super::mesh0;
use super::netlink::Link;
use crate::config::Config;

/// The port that `link` is, if the config names it and it can carry the mesh.
pub fn port(link: &Link, config: &Config) -> Option<Port> {
    let entry = config.interface(&link.name).filter(|_| unfit(link).is_none())?;
    Some(Port {
        name: link.name.clone(),
        mac: link.mac?,
        mtu: link.mtu.try_into().unwrap_or(u16::MAX),
        carrier: link.carrier,
        configured_bitrate: entry.bitrate,
        speed: None,
        channel: None,
    })
}

/// Why an interface cannot carry the mesh, if it cannot.
pub fn unfit(link: &Link) -> Option<&'static str> {
    if mesh0::is_pair(link) {
        Some("it is mesh-ctl's own")
    } else if link.mac.is_none() {
        Some("it does not carry Ethernet frames")
    } else if link.enslaved {
        Some("it belongs to a bridge or bond, which takes its frames; name that instead")
    } else {
        None
    }
}

/// The speed that an interface's driver reports. `/sys` may show another namespace's interfaces.
pub fn link_speed(name: &str) -> Option<Bitrate> {
    const ETHTOOL_GSET: u16 = 1;
    // `struct ethtool_cmd` is 44 bytes: a 32-bit command, with the speed's halves at 12 and 28.
    let mut command = [0u16; 22];
    command[usize::from(cfg!(target_endian = "big"))] = ETHTOOL_GSET;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: command.as_mut_ptr().cast() },
    };
    let room = request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut();
    room.zip(name.bytes()).for_each(|(slot, byte)| *slot = byte as libc::c_char);
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // SAFETY: the name ends in a zero, and `command` outlives the call and is as large as the
    // structure that the kernel writes for ETHTOOL_GSET.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let mbit = u32::from(command[14]) << 16 | u32::from(command[6]);
    // Unknown is all ones, in 16 bits or in 32.
    let known = status == 0 && mbit != 0 && mbit != u32::from(u16::MAX);
    mbit.checked_mul(1000).filter(|_| known).map(Bitrate)
}
