//! Interfaces as the protocol's ports.

use mesh_proto::io::Port;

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
