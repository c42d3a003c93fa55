//! The policies that sort packets into classes, and each class's counts.

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use aya::Ebpf;
use ipnet::IpNet;
use mesh_common::maps::{MAX_POLICIES, PolicyRow, PolicyTable, Traffic};
use mesh_proto::io::Class;
use zerocopy::FromZeros;

use super::map::{Counters, Hash, to_masked};

/// Gives its class to the packets that match all of its conditions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub class: Class,
    pub protocol: Option<u8>,
    /// Either port of a TCP or UDP packet, so that one policy covers both directions.
    pub ports: Option<RangeInclusive<u16>>,
    pub dscp: Option<u8>,
    pub mark: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
}

impl Policy {
    /// Its row, unless its prefixes are of different families, when nothing can match it.
    fn row(&self) -> Option<PolicyRow> {
        let is_ipv6 = |prefix: Option<IpNet>| prefix.map(|prefix| prefix.addr().is_ipv6().into());
        let family = match (is_ipv6(self.source), is_ipv6(self.destination)) {
            (Some(source), Some(destination)) if source != destination => return None,
            (source, destination) => source.or(destination),
        };
        let traits = |of: fn(Option<u8>) -> u8| {
            PolicyRow::traits(of(self.protocol), of(self.dscp), of(family), self.ports.is_some())
        };
        let (first_port, last_port) = self.ports.clone().unwrap_or(0..=u16::MAX).into_inner();
        Some(PolicyRow {
            traits: traits(|value| value.unwrap_or(0)),
            traits_mask: traits(|value| value.map_or(0, |_| u8::MAX)),
            mark: self.mark.unwrap_or(0),
            mark_mask: self.mark.map_or(0, |_| u32::MAX),
            first_port,
            last_port,
            class: self.class.0.into(),
            source: self.source.map(to_masked).unwrap_or_default(),
            destination: self.destination.map(to_masked).unwrap_or_default(),
        })
    }
}

pub struct Policies {
    map: Hash<u32, PolicyTable>,
    traffic: Counters<Traffic>,
}

impl Policies {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            map: Hash::take(ebpf, "policies")?,
            traffic: Counters::take(ebpf, "class_traffic")?,
        })
    }

    pub fn set(&mut self, policies: &[Policy]) -> Result<()> {
        let count = policies.len();
        ensure!(
            count <= MAX_POLICIES,
            "the policies need {count} rows, and the limit is {MAX_POLICIES}"
        );
        if policies.is_empty() {
            self.map.remove(0);
            return Ok(());
        }
        let mut table = PolicyTable::new_zeroed();
        for row in policies.iter().filter_map(Policy::row) {
            table.rows[table.count as usize] = row;
            table.count += 1;
        }
        self.map.set(0, table)
    }

    pub fn traffic(&self) -> Vec<(Class, Traffic)> {
        let total = |class: u8| self.traffic.get(class.into()).into_iter().flatten().sum();
        let all = (0..=u8::MAX).map(|class| (Class(class), total(class)));
        all.filter(|(_, traffic): &(_, Traffic)| traffic.packets > 0).collect()
    }
}
