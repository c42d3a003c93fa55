//! What overrides the gateways' weights: sticky clients, and policies that name a gateway.

use std::ops::RangeInclusive;

use anyhow::Result;
use aya::Ebpf;
use mesh_common::maps::{Address, ClassGateway, Client, PortSet};
use mesh_proto::NodeTag;
use mesh_proto::io::Class;

use super::map::{Array, Hash, MapFill};
use super::now_ms;

/// The calls of [`Placement::sweep`] for each pass over the clients.
const SWEEP_EVERY: u32 = 8;

/// The gateway for a class's new flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steering {
    pub gateway: NodeTag,
    /// The class has routes of its own. Without, it takes those of [`Class::DEFAULT`].
    pub own_routes: bool,
    /// While that gateway cannot take a packet, it is refused and not sent by another.
    pub strict: bool,
}

pub struct Placement {
    ports: Array<PortSet>,
    clients: Hash<Address, Client>,
    classes: Array<ClassGateway>,
    calls: u32,
}

impl Placement {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            ports: Array::take(ebpf, "sticky_ports")?,
            clients: Hash::take(ebpf, "clients")?,
            classes: Array::take(ebpf, "class_gateways")?,
            calls: 0,
        })
    }

    pub fn set_sticky_ports(&mut self, ports: &[RangeInclusive<u16>]) -> Result<()> {
        let mut set: PortSet = [0; _];
        for port in ports.iter().cloned().flatten() {
            set[usize::from(port / 8)] |= 1 << (port % 8);
        }
        self.ports.set(0, set)
    }

    pub fn set_steering(&mut self, steered: &[(Class, Steering)]) -> Result<()> {
        (0..=u8::MAX).try_for_each(|class| {
            let steering = steered.iter().find(|(it, _)| it.0 == class);
            let entry = steering.map(|(_, steering)| ClassGateway {
                gateway: steering.gateway,
                shares_routes: (!steering.own_routes).into(),
                strict: steering.strict.into(),
            });
            self.classes.set(class.into(), entry.unwrap_or_default())
        })
    }

    /// Makes room where clients have been idle. The programs already ignore those.
    pub fn sweep(&mut self) -> Result<()> {
        self.calls = (self.calls + 1) % SWEEP_EVERY;
        if self.calls != 0 {
            return Ok(());
        }
        let (entries, now) = (self.clients.entries()?, now_ms());
        for (address, client) in entries {
            if now.wrapping_sub(client.last_seen_ms) as i32 >= Client::IDLE_MS as i32 {
                self.clients.remove(address);
            }
        }
        Ok(())
    }

    pub fn fill(&self) -> Result<MapFill> {
        self.clients.fill()
    }
}
