//! The packet sockets.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use mesh_common::{ETHERTYPE_CONTROL, ETHERTYPE_DATA};
use mesh_proto::io::{Plane, Transmit};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::{modules, sys};

/// The limit of each socket's buffer. Memory is taken only by frames that wait.
const BUFFER_BYTES: usize = 1 << 20;
/// The top 802.1D priority to Wi-Fi, and in its low bits the top band of `pfifo_fast`.
const CONTROL_PRIORITY: i32 = 256 + 7;

pub fn ethertype(plane: Plane) -> u16 {
    match plane {
        Plane::Control => ETHERTYPE_CONTROL,
        Plane::Data => ETHERTYPE_DATA,
    }
}

/// A packet socket that receives nothing yet, and never blocks.
pub fn packet_socket(kind: Type) -> Result<Socket> {
    let socket = modules::retry(|| Socket::new(Domain::PACKET, kind.nonblocking(), None))
        .context("cannot open a packet socket; run as root or with CAP_NET_RAW, on a kernel with CONFIG_PACKET")?;
    // Only the first user namespace may pass the system's limits. Others get what those allow.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(BUFFER_BYTES)?;
    }
    Ok(socket)
}

/// A socket for the whole frames of a plane to which the programs gave `mark`.
pub fn receiver(plane: Plane, mark: u32) -> Result<Socket> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, SKF_AD_MARK, SKF_AD_OFF};
    let socket = packet_socket(Type::RAW)?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (SKF_AD_OFF + SKF_AD_MARK) as u32),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, mark),
        keep_bytes(u32::MAX),
        keep_bytes(0),
    ])?;
    sys::listen(socket.as_fd(), ethertype(plane))?;
    Ok(socket)
}

/// The instruction that ends a socket's filter.
pub fn keep_bytes(count: u32) -> SockFilter {
    SockFilter::new(libc::BPF_RET as u16, 0, 0, count)
}

/// Sends the frames that the protocol makes.
pub struct Sender {
    /// Control frames go ahead of traffic.
    control: Socket,
    /// Echoes queue with traffic, whose delay they measure.
    data: Socket,
}

impl Sender {
    pub fn open() -> Result<Self> {
        let control = packet_socket(Type::DGRAM)?;
        setsockopt(&control, sockopt::Priority, &CONTROL_PRIORITY)
            .context("cannot set a socket's priority; run as root or with CAP_NET_ADMIN")?;
        Ok(Self { control, data: packet_socket(Type::DGRAM)? })
    }

    pub fn transmit(&self, transmit: &Transmit) -> io::Result<()> {
        let Transmit { port, to, plane, payload } = transmit;
        let socket = if *plane == Plane::Control { &self.control } else { &self.data };
        sys::send(socket.as_fd(), port.0, ethertype(*plane), *to, payload)
    }
}
