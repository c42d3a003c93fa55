//! The gateway table, its tokens and its counters.

use anyhow::{Result, ensure};
use aya::Ebpf;
use mesh_common::maps::{
    GATEWAY_SLOTS, GatewayTable, GatewayTraffic, MAX_SOURCE_PINS, SourcePin, Tokens, Traffic,
};
use mesh_proto::NodeTag;
use mesh_proto::io::GatewayEntry;
use mesh_proto::settings::MultipathMode;

use super::map::{Array, Counters, Hash, from_masked, to_masked};

/// What has passed between this node and a gateway, in IP packets and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GatewayStats {
    pub node: NodeTag,
    pub sent: Traffic,
    pub received: Traffic,
    /// What deficit round robin owes it, in 4096ths of a new flow.
    pub tokens: i32,
}

pub struct Gateways {
    map: Hash<u32, GatewayTable>,
    traffic: Counters<GatewayTraffic>,
    tokens: Array<Tokens>,
    written: GatewayTable,
}

impl Gateways {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let map = Hash::take(ebpf, "gateways")?;
        Ok(Self {
            written: map.get(0).unwrap_or_default(),
            map,
            traffic: Counters::take(ebpf, "gateway_traffic")?,
            tokens: Array::take(ebpf, "tokens")?,
        })
    }

    pub fn set(&mut self, mode: MultipathMode, gateways: &[GatewayEntry]) -> Result<()> {
        ensure!(gateways.len() <= GATEWAY_SLOTS, "there is room for {GATEWAY_SLOTS} gateways");
        let mut table = GatewayTable {
            mode: match mode {
                MultipathMode::Flow => GatewayTable::FLOW,
                MultipathMode::Packet => GatewayTable::PACKET,
                MultipathMode::Single => GatewayTable::SINGLE,
            },
            slots: self.written.slots,
            nodes: self.written.nodes,
            ..GatewayTable::default()
        };
        let slots = assign_slots(&mut table, gateways);
        describe(&mut table, gateways, &slots);
        let left_out = pin_sources(&mut table, gateways, &slots);
        for &slot in slots.iter().filter(|&&slot| table.nodes[slot] != self.written.nodes[slot]) {
            self.traffic.clear(slot as u32)?;
        }
        self.map.set(0, table)?;
        self.written = table;
        ensure!(left_out == 0, "{left_out} source prefixes beyond {MAX_SOURCE_PINS} are ignored");
        Ok(())
    }

    /// The slots of the working gateways, best first.
    fn ranked(&self) -> Vec<usize> {
        let mut slots: Vec<_> = members(self.written.working).collect();
        slots.sort_by_key(|&slot| self.written.ranks[slot]);
        slots
    }

    pub fn entries(&self) -> Result<Vec<GatewayEntry>> {
        let table = &self.written;
        let entry = |slot: usize| {
            let pins = table.pins.iter().filter(|pin| pin.gateway == 1 << slot);
            Ok(GatewayEntry {
                node: table.nodes[slot],
                weight: table.weights[slot],
                ipv4: table.ipv4 >> slot & 1 != 0,
                ipv6: table.ipv6 >> slot & 1 != 0,
                source_prefixes: pins.map(|pin| from_masked(pin.prefix)).collect::<Result<_>>()?,
                only_carries: (table.weighted & !table.placing) >> slot & 1 != 0,
                spray_via: set_of(
                    members(table.spray_via[slot]).map(|via| table.ranks[via].into()),
                ),
            })
        };
        self.ranked().into_iter().map(entry).collect()
    }

    pub fn stats(&self) -> Vec<GatewayStats> {
        let tokens = [0, 1].map(|set| self.tokens.get(set).unwrap_or_default());
        let stats = |slot: usize| {
            let cpus = self.traffic.get(slot as u32).unwrap_or_default();
            GatewayStats {
                node: self.written.nodes[slot],
                sent: cpus.iter().map(|cpu| cpu.sent).sum(),
                received: cpus.iter().map(|cpu| cpu.received).sum(),
                tokens: tokens.iter().map(|set| set[slot]).sum(),
            }
        };
        self.ranked().into_iter().map(stats).collect()
    }
}

/// Gives each gateway the slot that it had, else a new one, else that of one that has gone.
fn assign_slots(table: &mut GatewayTable, gateways: &[GatewayEntry]) -> Vec<usize> {
    let is_gone = |node: &NodeTag| gateways.iter().all(|gateway| gateway.node != *node);
    let assign = |gateway: &GatewayEntry| {
        let filled = &table.nodes[..table.slots.into()];
        let slot = (filled.iter().position(|node| *node == gateway.node))
            .or((filled.len() < GATEWAY_SLOTS).then_some(filled.len()))
            .or_else(|| filled.iter().position(is_gone))
            .expect("there are no more gateways than slots");
        table.nodes[slot] = gateway.node;
        table.slots = table.slots.max(slot as u8 + 1);
        slot
    };
    gateways.iter().map(assign).collect()
}

fn describe(table: &mut GatewayTable, gateways: &[GatewayEntry], slots: &[usize]) {
    let total: u64 = gateways.iter().map(|gateway| u64::from(gateway.weight)).sum();
    for (rank, (gateway, &slot)) in gateways.iter().zip(slots).enumerate() {
        table.shares[slot] = share(gateway.weight, total);
        table.weights[slot] = gateway.weight;
        table.ranks[slot] = rank as u8;
        table.spray_via[slot] =
            set_of(members(gateway.spray_via).filter_map(|rank| slots.get(rank).copied()));
        table.working |= 1 << slot;
        table.ipv4 |= u16::from(gateway.ipv4) << slot;
        table.ipv6 |= u16::from(gateway.ipv6) << slot;
        table.placing |= u16::from(gateway.weight != 0 && !gateway.only_carries) << slot;
        table.weighted |= u16::from(gateway.weight != 0) << slot;
    }
}

/// A weight's part of [`GatewayTable::TOTAL_SHARE`].
pub fn share(weight: u32, total: u64) -> u16 {
    ((u64::from(weight) * u64::from(GatewayTable::TOTAL_SHARE) / total.max(1)) as u16).max(1)
}

/// Returns the number of prefixes for which there is no room.
fn pin_sources(table: &mut GatewayTable, gateways: &[GatewayEntry], slots: &[usize]) -> usize {
    let mut pins = gateways.iter().zip(slots).flat_map(|(gateway, slot)| {
        gateway.source_prefixes.iter().map(move |prefix| SourcePin {
            prefix: to_masked(*prefix),
            gateway: 1 << slot,
            ipv6: prefix.addr().is_ipv6().into(),
            reserved: 0,
        })
    });
    for (place, pin) in table.pins.iter_mut().zip(&mut pins) {
        *place = pin;
        table.pin_count += 1;
    }
    pins.count()
}

fn members(set: u16) -> impl Iterator<Item = usize> {
    (0..GATEWAY_SLOTS).filter(move |bit| set >> bit & 1 != 0)
}

fn set_of(members: impl Iterator<Item = usize>) -> u16 {
    members.fold(0, |set, bit| set | 1 << bit)
}
