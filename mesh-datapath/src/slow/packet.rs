//! A packet in the daemon's hands.

use std::net::IpAddr;

use etherparse::LaxIpSlice;
use mesh_common::upcall::Ticket;
use zerocopy::FromBytes;

pub struct Packet {
    pub ticket: Ticket,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// From the IP header on.
    pub bytes: Vec<u8>,
}

impl Packet {
    /// Reads a frame whose MAC addresses are a ticket.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ticket, rest) = Ticket::read_from_prefix(frame).ok()?;
        let bytes = rest.get(size_of::<u16>()..)?;
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let (source, destination) = (ip.source_addr(), ip.destination_addr());
        Some(Self { ticket, source, destination, bytes: bytes.to_vec() })
    }
}
