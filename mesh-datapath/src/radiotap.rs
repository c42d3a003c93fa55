//! Runs the radiotap program on a monitor interface, and reads its counts.

use std::collections::BTreeSet;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::{MapData, PerCpuHashMap, PerCpuValues};
use aya::programs::SocketFilter;
use aya::{Ebpf, EbpfLoader};
use mesh_common::radiotap::{MAX_PEERS, PeerCounters};
use socket2::{Socket, Type};

use crate::programs::{explain, verify};
use crate::sockets::packet_socket;
use crate::sys::{self, Plain};
use crate::tables::map::{Array, take};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/radiotap.o"));

/// The EtherType that Linux gives every frame of a monitor interface.
const MONITORED: u16 = libc::ETH_P_802_2 as u16;

type Address = [u8; 6];

/// The program on one monitor interface. Nothing of it stays in the kernel when this is dropped.
pub struct Radiotap {
    own_address: Array<Address>,
    peers: PerCpuHashMap<MapData, Address, Plain<PeerCounters>>,
    followed: BTreeSet<Address>,
    _ebpf: Ebpf,
    _socket: Socket,
}

impl Radiotap {
    /// Starts the program. It counts nothing until [`Radiotap::follow`].
    pub fn listen(ifindex: u32) -> Result<Self> {
        let loaded = load().map_err(explain);
        sys::trim_heap();
        let mut ebpf = loaded?;
        let socket = packet_socket(Type::RAW)?;
        program(&mut ebpf)?.attach(&socket)?;
        sys::listen_on(socket.as_fd(), ifindex, MONITORED)?;
        Ok(Self {
            own_address: Array::take(&mut ebpf, "own_address")?,
            peers: take(&mut ebpf, "peers")?,
            followed: BTreeSet::new(),
            _ebpf: ebpf,
            _socket: socket,
        })
    }

    /// Counts the frames between `own` and each of `peers`, as far as there is room, and forgets
    /// all other peers.
    pub fn follow(&mut self, own: Address, peers: impl IntoIterator<Item = Address>) -> Result<()> {
        self.own_address.set(0, own)?;
        let wanted: BTreeSet<_> = peers.into_iter().collect();
        for gone in self.followed.extract_if(.., |peer| !wanted.contains(peer)) {
            self.peers.remove(&gone)?;
        }
        let room = MAX_PEERS as usize - self.followed.len();
        for &new in (&wanted - &self.followed).iter().take(room) {
            let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
            let zeros = PerCpuValues::try_from(vec![Plain(PeerCounters::default()); cpus])?;
            self.peers.insert(new, zeros, 0)?;
            self.followed.insert(new);
        }
        Ok(())
    }

    /// The counts of a peer that is followed.
    pub fn get(&self, peer: Address) -> Option<PeerCounters> {
        Some(self.peers.get(&peer, 0).ok()?.iter().map(|counts| counts.0).sum())
    }
}

fn load() -> Result<Ebpf> {
    let mut ebpf = EbpfLoader::new().btf(None).load(OBJECT)?;
    let unloaded = program(&mut ebpf)?;
    verify(|| unloaded.load())?;
    Ok(ebpf)
}

fn program(ebpf: &mut Ebpf) -> Result<&mut SocketFilter> {
    Ok(ebpf.program_mut("mesh_radiotap").context("no radiotap program")?.try_into()?)
}

#[cfg(test)]
mod tests;
