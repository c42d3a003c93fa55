//! The scenario file. `docs/simulator.md` lists its keys.

use std::time::Duration;

use mesh_input::{Document, Error};
use mesh_proto::Bitrate;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{At, Fault, MAX_DURATION, Scenario, TimedFlow, within};
use crate::network::DEFAULT_CAPACITY;
use crate::{Drift, Field, Flow, Link, Medium, OUTSIDE, uplink};

/// Every pair of nodes that may come within range costs memory, and time for each frame.
const MAX_NEIGHBOURS: f64 = 500.0;
/// The word for a flow's destination beyond the gateways.
const OUTSIDE_NAME: &str = "outside";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    title: Option<String>,
    duration: Option<Duration>,
    warm_up: Option<Duration>,
    medium: Option<Medium>,
    bitrate: Option<Bitrate>,
    /// Read through the table of keys instead.
    #[serde(rename = "settings")]
    _settings: Option<IgnoredAny>,
    nodes: Vec<NodeEntry>,
    random_nodes: usize,
    gateways: Vec<String>,
    field: Option<Field>,
    drift: Option<Drift>,
    links: Vec<LinkEntry>,
    flows: Vec<FlowEntry>,
    faults: Vec<FaultEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeEntry {
    name: String,
    position: Option<[f64; 2]>,
    /// Makes it a gateway.
    uplink: Option<Bitrate>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    between: Vec<String>,
    ports: Option<[u8; 2]>,
    #[serde(default)]
    delivery: Vec<f64>,
    bitrate: Option<Bitrate>,
    signal_dbm: Option<f64>,
    delay: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FlowEntry {
    from: String,
    to: String,
    per_second: Option<f64>,
    #[serde(default)]
    saturating: bool,
    bytes: Option<u16>,
    start: Option<Duration>,
    stop: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FaultEntry {
    at: Duration,
    fail: Option<String>,
    boot: Option<String>,
    stop_daemon: Option<String>,
    restart_daemon: Option<String>,
    uplink_down: Option<String>,
    uplink_up: Option<String>,
    cut: Option<Vec<String>>,
    heal: Option<Vec<String>>,
    change: Option<LinkEntry>,
}

pub(super) fn fill(scenario: &mut Scenario, document: &Document) -> Result<(), Error> {
    let file: File = document.deserialize()?;
    scenario.title = file.title.clone().unwrap_or(scenario.title.clone());
    scenario.duration = file.duration.unwrap_or(scenario.duration);
    scenario.warm_up = file.warm_up;
    let seconds = scenario.duration.as_secs_f64();
    within(seconds, 1.0..=MAX_DURATION.as_secs_f64()).at(document, "duration")?;
    let network = &mut scenario.network;
    network.medium = file.medium.unwrap_or(network.medium);
    network.bitrate = file.bitrate.unwrap_or(network.bitrate);
    if let Some(settings) = document.root().child("settings") {
        let set = settings.leaves().and_then(|leaves| {
            leaves.into_iter().try_for_each(|(key, node)| {
                network.settings.set(&key, node.text()?).map_err(|cause| node.fault(cause))
            })
        });
        set.map_err(|fault| document.explain(fault))?;
    }
    add_nodes(scenario, &file, document)?;
    if let Some(field) = file.field {
        check_field(&field, scenario.network.members.len()).at(document, "field")?;
        scenario.network.field = Some(field);
    }
    if let Some(drift) = file.drift {
        within(drift.spread, 0.0..=3.0).at(document, "drift.spread")?;
        within(drift.memory.as_secs_f64(), 1.0..=1e6).at(document, "drift.memory")?;
        scenario.network.drift = Some(drift);
    }
    for (index, entry) in file.links.iter().enumerate() {
        let link = entry.link(scenario).at(document, &format!("links.{index}"))?;
        scenario.network.links.push(link);
    }
    for (index, entry) in file.flows.iter().enumerate() {
        let flow = entry.flow(scenario).at(document, &format!("flows.{index}"))?;
        scenario.flows.push(flow);
    }
    for (index, entry) in file.faults.iter().enumerate() {
        let fault = entry.fault(scenario).at(document, &format!("faults.{index}"))?;
        scenario.faults.push((entry.at, fault));
    }
    Ok(())
}

fn add_nodes(scenario: &mut Scenario, file: &File, document: &Document) -> Result<(), Error> {
    for (index, entry) in file.nodes.iter().enumerate() {
        let path = format!("nodes.{index}");
        if entry.position.is_some() && file.field.is_none() {
            return Err("a position needs a `field` section".to_owned()).at(document, &path);
        }
        let member = scenario.add_node(&entry.name).at(document, &path)?;
        (member.position, member.uplink) = (entry.position, entry.uplink.map(uplink));
    }
    for number in 1..=file.random_nodes {
        scenario.add_node(&format!("n{number}")).at(document, "random_nodes")?;
    }
    for (index, entry) in file.links.iter().enumerate() {
        for name in &entry.between {
            if !scenario.network.contains(name) {
                scenario.add_node(name).at(document, &format!("links.{index}"))?;
            }
        }
    }
    for (index, name) in file.gateways.iter().enumerate() {
        scenario.known(name).at(document, &format!("gateways.{index}"))?;
        scenario.network.member(name).uplink.get_or_insert(uplink(DEFAULT_CAPACITY));
    }
    Ok(())
}

fn check_field(field: &Field, nodes: usize) -> Result<(), String> {
    let fading = field.fading.unwrap_or_default();
    let checks = [
        ("size_m", field.size_m[0], 1.0..=1e7),
        ("size_m", field.size_m[1], 1.0..=1e7),
        ("range_m", field.range_m, 1.0..=1e6),
        ("exponent", field.exponent, 1.0..=10.0),
        ("sensitivity_dbm", field.sensitivity_dbm, -127.0..=0.0),
        ("grey_zone_db", field.grey_zone_db, 0.0..=100.0),
        ("max_speed_m_s", field.max_speed_m_s, 0.0..=1000.0),
        ("fading.every_frames", fading.every_frames, 1.0..=1e12),
        ("fading.lasts_frames", fading.lasts_frames, 1.0..=1e12),
        ("fading.divisor", fading.divisor[0], 1.0..=fading.divisor[1]),
    ];
    for (key, value, range) in checks {
        within(value, range).map_err(|cause| format!("{key}: {cause}"))?;
    }
    let reach = field.size_m.map(|side| (2.0 * field.range_m / side).min(1.0));
    let neighbours = nodes as f64 * if field.moves() { 1.0 } else { reach[0] * reach[1] };
    match neighbours <= MAX_NEIGHBOURS {
        true => Ok(()),
        false => Err(format!(
            "some {neighbours:.0} nodes can come within range of one node, and the limit is \
             {MAX_NEIGHBOURS}; use fewer nodes, or a larger field without motion"
        )),
    }
}

fn pair(names: &[String], scenario: &Scenario) -> Result<(String, String), String> {
    match names {
        [a, b] if a != b => Ok((scenario.known(a)?, scenario.known(b)?)),
        _ => Err("name two different nodes, as in [a, b]".into()),
    }
}

impl LinkEntry {
    fn link(&self, scenario: &Scenario) -> Result<Link, String> {
        let (a, b) = pair(&self.between, scenario)?;
        let (forward, reverse) = match self.delivery[..] {
            [] => (1.0, 1.0),
            [both] => (both, both),
            [forward, reverse] => (forward, reverse),
            _ => return Err("delivery is one share, or two for forward and back".into()),
        };
        let share = |value| within(value, 0.0..=1.0).map_err(|cause| format!("delivery: {cause}"));
        let signal_dbm = self.signal_dbm.map(|dbm| within(dbm, -127.0..=0.0)).transpose();
        let signal_dbm = signal_dbm.map_err(|cause| format!("signal_dbm: {cause}"))?;
        let [port_a, port_b] = self.ports.unwrap_or_default();
        let link = Link::new(&a, &b).ports(port_a, port_b);
        Ok(link.delivery(share(forward)?, share(reverse)?).both_ways(|quality| {
            (quality.bitrate, quality.signal_dbm) = (self.bitrate, signal_dbm);
            quality.delay = self.delay.unwrap_or_default();
        }))
    }
}

impl FlowEntry {
    fn flow(&self, scenario: &mut Scenario) -> Result<TimedFlow, String> {
        let to = match scenario.known(&self.to) {
            Err(_) if self.to.eq_ignore_ascii_case(OUTSIDE_NAME) => None,
            node => Some(node?),
        };
        let address = to.as_ref().map_or(OUTSIDE, |to| scenario.network.member(to).identity.id.0);
        let mut flow = Flow::new(&scenario.known(&self.from)?, address);
        if self.saturating {
            if self.per_second.is_some() || self.stop.is_some() {
                return Err("a saturating flow takes no per_second and no stop".into());
            }
            flow = flow.saturating();
        }
        if let Some(rate) = self.per_second {
            flow =
                flow.per_second(within(rate, 1e-3..=1e5).map_err(|c| format!("per_second: {c}"))?);
        }
        flow.bytes = self.bytes.unwrap_or(flow.bytes);
        within(flow.bytes.into(), 20.0..=1500.0).map_err(|cause| format!("bytes: {cause}"))?;
        let start = self.start.unwrap_or(Duration::from_secs(5));
        if let Some(stop) = self.stop {
            let span = stop.checked_sub(start).ok_or("it stops before it starts")?;
            flow.packets = span.div_duration_f64(flow.interval).ceil() as u64;
        }
        Ok(TimedFlow { flow, to, start })
    }
}

impl FaultEntry {
    fn fault(&self, scenario: &mut Scenario) -> Result<Fault, String> {
        let of_node = |name: &Option<String>, fault: fn(String) -> Fault| {
            name.as_ref().map(|name| scenario.known(name).map(fault))
        };
        let of_pair = |names: &Option<Vec<String>>, fault: fn(String, String) -> Fault| {
            names.as_ref().map(|names| pair(names, scenario).map(|(a, b)| fault(a, b)))
        };
        let change = self.change.as_ref().map(|entry| {
            let Link { ends: [(a, _), (b, _)], quality } = entry.link(scenario)?;
            Ok(Fault::Change(a, b, quality))
        });
        let given = [
            of_node(&self.fail, Fault::PowerOff),
            of_node(&self.boot, Fault::Reboot),
            of_node(&self.stop_daemon, Fault::StopDaemon),
            of_node(&self.restart_daemon, Fault::RestartDaemon),
            of_node(&self.uplink_down, |node| Fault::Uplink(node, None)),
            of_node(&self.uplink_up, |node| Fault::Uplink(node, Some(DEFAULT_CAPACITY))),
            of_pair(&self.cut, Fault::Cut),
            of_pair(&self.heal, Fault::Heal),
            change,
        ];
        let mut given = given.into_iter().flatten();
        let (Some(fault), None) = (given.next(), given.next()) else {
            return Err("give one of fail, boot, stop_daemon, restart_daemon, uplink_down, \
                        uplink_up, cut, heal and change"
                .into());
        };
        let mut fault = fault?;
        match &mut fault {
            Fault::Uplink(node, Some(capacity)) => {
                let own = &scenario.network.member(node).uplink;
                *capacity = own.as_ref().map_or(*capacity, |uplink| uplink.capacity);
            }
            Fault::Cut(a, b) | Fault::Heal(a, b) | Fault::Change(a, b, _) => {
                scenario.linked(a, b)?
            }
            _ => {}
        }
        Ok(fault)
    }
}
