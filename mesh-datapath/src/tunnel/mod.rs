//! A gateway's part in `packet` mode: the maps of the tunnel, and the packets that wait their turn.

mod reorder;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use anyhow::Result;
use aya::Ebpf;
use mesh_common::maps::Local;
use mesh_common::tunnel::{self, Order, Receipt, Recipient, Sender, Token};
use mesh_common::upcall::mark;
use mesh_proto::io::Plane;
use mesh_proto::{Mac, NodeTag, TunnelPeer};
use socket2::Socket;
use tokio::io::unix::AsyncFd;
use zerocopy::{FromBytes, IntoBytes};

pub use self::reorder::ReorderStats;
use self::reorder::{Outlet, Reorder};
use crate::tables::map::{Array, Hash};
use crate::tables::now_ms;
use crate::{sockets, sys};

const ETHERNET_LEN: usize = 14;
/// The most packets read in one call, so that routing is never kept waiting.
const BUDGET: usize = 64;

pub struct Tunnel {
    state: Array<tunnel::Tunnel>,
    recipients: Hash<NodeTag, Recipient>,
    senders: Hash<Token, Sender>,
    /// Each token's count of packets when it was last read.
    counted: BTreeMap<Token, u32>,
    reorder: Reorder,
    kernel: Kernel,
    buffer: Vec<u8>,
}

/// Where released packets go.
struct Kernel {
    orders: Hash<u32, Order>,
    socket: Socket,
    /// The index of `mesh0`'s peer, and the MAC address of `mesh0`.
    way_in: (u32, Local),
}

impl Outlet for Kernel {
    fn deliver(&mut self, packet: &[u8]) {
        let is_ipv4 = packet.first().is_some_and(|first| first >> 4 == 4);
        let ethertype = if is_ipv4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 } as u16;
        let (peer, mac) = (self.way_in.0, self.way_in.1.mesh_mac.as_bytes());
        let frame = [mac, mac, &ethertype.to_be_bytes(), packet].concat();
        if let Err(error) = sys::send(self.socket.as_fd(), peer, ethertype, Mac::BROADCAST, &frame)
        {
            tracing::debug!("cannot deliver a reordered packet: {error}");
        }
    }

    fn resume(&mut self, flow: u32, next: u16, waiting: bool) {
        // The map makes room by itself.
        let _ =
            self.orders.set(flow, Order { next, waiting: waiting.into(), last_seen_ms: now_ms() });
    }
}

impl Tunnel {
    pub(crate) fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let senders = Hash::<Token, Sender>::take(ebpf, "senders")?;
        let counted = senders.entries()?.into_iter().map(|(token, sender)| (token, sender.packets));
        Ok(Self {
            state: Array::take(ebpf, "tunnel")?,
            recipients: Hash::take(ebpf, "recipients")?,
            counted: counted.collect(),
            senders,
            reorder: Reorder::default(),
            kernel: Kernel {
                orders: Hash::take(ebpf, "orders")?,
                socket: sockets::receiver(Plane::Data, mark::REORDER)?,
                way_in: Default::default(),
            },
            buffer: Vec::new(),
        })
    }

    /// Tells the programs their interfaces, and that the daemon is there to release packets.
    pub(crate) fn attend(&mut self, ifindex: u32, upcall: u32, local: Local) -> Result<()> {
        self.kernel.way_in = (upcall, local);
        self.reorder.sweep(Instant::now());
        self.state.set(0, tunnel::Tunnel { ifindex, upcall, attended_ms: now_ms() })
    }

    /// Lets `peers` through. With `exclusive`, shuts out all others.
    pub fn set_peers(&mut self, peers: &[TunnelPeer], exclusive: bool) -> Result<()> {
        if exclusive {
            self.counted.retain(|token, _| {
                let kept = peers.iter().any(|peer| peer.accepted.contains(token));
                if !kept {
                    self.senders.remove(*token);
                }
                kept
            });
            for (node, _) in self.recipients.entries()? {
                if peers.iter().all(|peer| peer.node.tag() != node) {
                    self.recipients.remove(node);
                }
            }
        }
        for peer in peers {
            let (node, address) = (peer.node.tag(), peer.address.into());
            self.recipients.set(node, Recipient { address, token: peer.token })?;
            for token in &peer.accepted {
                if !self.counted.contains_key(token) {
                    self.senders.set(*token, Sender { address, node, packets: 0 })?;
                    self.counted.insert(*token, 0);
                }
            }
        }
        Ok(())
    }

    /// The gateways from which something has come since the last call.
    pub fn heard(&mut self) -> Vec<NodeTag> {
        let moved = |(token, counted): (&Token, &mut u32)| {
            let sender = self.senders.get(*token)?;
            (std::mem::replace(counted, sender.packets) != sender.packets).then_some(sender.node)
        };
        self.counted.iter_mut().filter_map(moved).collect()
    }

    pub(crate) fn socket(&self) -> std::os::fd::BorrowedFd<'_> {
        self.kernel.socket.as_fd()
    }

    /// Becomes readable when [`Tunnel::reorder`] has packets to take.
    pub fn readiness(&self) -> io::Result<AsyncFd<OwnedFd>> {
        sys::watch(self.kernel.socket.as_fd())
    }

    /// When [`Tunnel::reorder`] must be called at the latest.
    pub fn deadline(&self) -> Option<Instant> {
        self.reorder.deadline()
    }

    /// Takes early packets and releases those whose turn has come. Returns false if more are left.
    pub fn reorder(&mut self) -> bool {
        let now = Instant::now();
        self.buffer.resize(ETHERNET_LEN + usize::from(u16::MAX), 0);
        for _ in 0..BUDGET {
            let Ok((len, _)) = sys::receive(self.kernel.socket.as_fd(), &mut self.buffer) else {
                self.reorder.expire(now, &mut self.kernel);
                return true;
            };
            if let Some((head, packet)) = self.buffer[..len].split_at_checked(ETHERNET_LEN)
                && let Ok((receipt, _)) = Receipt::read_from_prefix(head)
            {
                self.reorder.accept(now, receipt, packet, &mut self.kernel);
            }
        }
        self.reorder.expire(now, &mut self.kernel);
        false
    }

    pub fn stats(&self) -> ReorderStats {
        self.reorder.stats()
    }
}
