//! Raw Ethernet frames.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, SockaddrLike, bind};
use socket2::{Domain, Socket, Type};

use super::{roomy_socket, set_option};
use crate::Netns;

const LARGEST_FRAME: usize = 2048;

/// A packet socket on one interface. It sees arriving frames before TC does, and after XDP.
pub struct Tap(Socket);

impl Netns {
    pub fn tap(&self, interface: &str) -> Tap {
        let mut addresses = self.enter(|| getifaddrs().map(Vec::from_iter)).expect("list links");
        addresses.retain(|entry| entry.interface_name == interface);
        let link = addresses.iter().find_map(|entry| entry.address?.as_link_addr().copied());
        let mut raw = *link.unwrap_or_else(|| panic!("no interface {interface}")).as_ref();
        raw.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        // SAFETY: `raw` is a whole `sockaddr_ll`.
        let link = unsafe { LinkAddr::from_raw((&raw const raw).cast(), None) };

        let socket = roomy_socket(self, Domain::PACKET, Type::RAW, None);
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1);
        bind(socket.as_raw_fd(), &link.expect("a link address")).expect("bind a packet socket");
        Tap(socket)
    }
}

impl Tap {
    /// Sends a frame exactly as given.
    pub fn send(&self, frame: &[u8]) {
        match self.0.send(frame) {
            // A veth reports it when its peer drops the frame.
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => panic!("send: {error}"),
            _ => {}
        }
    }

    /// The next frame that arrives within `timeout`.
    pub fn receive(&self, timeout: Duration) -> Option<Vec<u8>> {
        self.0.set_read_timeout(Some(timeout)).expect("set a time-out");
        let mut frame = vec![0; LARGEST_FRAME];
        let size = (&self.0).read(&mut frame).ok()?;
        frame.truncate(size);
        Some(frame)
    }

    /// The frames of one EtherType that have arrived and not been read. Others are discarded.
    pub fn drain(&self, ethertype: u16) -> Vec<Vec<u8>> {
        let waiting = std::iter::from_fn(|| self.receive(Duration::from_micros(1)));
        waiting.filter(|frame| frame[12..14] == ethertype.to_be_bytes()).collect()
    }
}

pub fn ethernet_frame(to: [u8; 6], from: [u8; 6], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&to[..], &from, &ethertype.to_be_bytes(), payload].concat()
}
