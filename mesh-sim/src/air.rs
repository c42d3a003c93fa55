//! What is sent on the air, by kind.

use std::collections::BTreeMap;

use mesh_proto::io::Plane;
use mesh_proto::wire::{self, Message};
use mesh_proto::{Mac, Time};

use crate::Sim;
use crate::channel::{ETHERNET_HEADER_LEN, Frame};

/// The bytes that the mean node has sent in a second, with Ethernet headers and without retries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Air {
    /// Users' packets, at every hop.
    pub users: f64,
    /// Echoes and samples, at every hop.
    pub probes: f64,
    /// Control frames, under the name of their first message.
    pub control: BTreeMap<String, f64>,
}

impl Air {
    /// All but users' packets.
    pub fn overhead(&self) -> f64 {
        self.probes + self.control.values().sum::<f64>()
    }

    pub fn total(&self) -> f64 {
        self.users + self.overhead()
    }
}

#[derive(Default)]
pub(crate) struct Meter {
    users: usize,
    probes: usize,
    /// By the type byte of the first message.
    control: BTreeMap<u8, (String, usize)>,
}

impl Sim {
    /// Counts what all nodes send while `run` lets time pass.
    pub fn air_during(&mut self, run: impl FnOnce(&mut Self)) -> Air {
        let since: Time = self.now();
        self.meter = Some(Meter::default());
        run(self);
        let meter = self.meter.take().expect("counts are not nested");
        let node_seconds = self.hosts.len() as f64 * (self.now() - since).as_secs_f64();
        let rate = |bytes: usize| bytes as f64 / node_seconds;
        let control = meter.control.into_values().map(|(name, bytes)| (name, rate(bytes)));
        Air { users: rate(meter.users), probes: rate(meter.probes), control: control.collect() }
    }

    pub(crate) fn meter_frame(&mut self, host: usize, from: Mac, frame: &Frame) {
        let Some(meter) = &mut self.meter else { return };
        let total = match (frame.plane, frame.packet) {
            (Plane::Data, Some(_)) => &mut meter.users,
            (Plane::Data, None) => &mut meter.probes,
            (Plane::Control, _) => {
                let opened =
                    wire::open(&self.hosts[host].member.keys, from, frame.to, &frame.bytes);
                let body = opened.map_or(&[][..], |(_, body)| body);
                let code = body.first().copied().unwrap_or_default();
                &mut meter.control.entry(code).or_insert_with(|| (name(code, body), 0)).1
            }
        };
        *total += ETHERNET_HEADER_LEN + frame.len();
    }
}

fn name(code: u8, body: &[u8]) -> String {
    let first = Message::decode_all(body).ok().and_then(|all| all.into_iter().next());
    let text = first.map_or(format!("type {code}"), |message| format!("{message:?}"));
    text.split('(').next().unwrap_or_default().to_owned()
}
