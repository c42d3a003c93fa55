//! The speed of an interface.

use std::os::fd::AsFd;

use mesh_proto::Bitrate;
use socket2::{Domain, Socket, Type};

use crate::sys::{self, Ethtool};

/// The speed that an interface's driver reports. `/sys` may show another namespace's interfaces.
pub fn link_speed(name: &str) -> Option<Bitrate> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    let words = sys::ethtool(socket.as_fd(), name, Ethtool::GetSettings, &[]).ok()?;
    // In `struct ethtool_cmd`, each half of the speed is at the start of a word.
    let half = |index: usize| {
        let [first, second, ..] = words[index].to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    };
    let mbit = half(6) << 16 | half(2);
    // Unknown is all ones, in 16 bits or in 32.
    let known = mbit != 0 && mbit != u32::from(u16::MAX);
    mbit.checked_mul(1000).filter(|_| known).map(Bitrate)
}
