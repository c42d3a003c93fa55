//! A NetJSON `NetworkGraph` as a scenario. Keys that it does not use are ignored, as NetJSON asks.

use std::collections::BTreeMap;

use mesh_input::{Document, Error};
use mesh_proto::Bitrate;
use mesh_proto::settings::text::{quoted, same_word};
use serde::Deserialize;

use super::{At, Scenario, within};
use crate::network::DEFAULT_CAPACITY;
use crate::{Link, uplink};

#[derive(Deserialize)]
struct Graph {
    label: Option<String>,
    metric: Option<String>,
    nodes: Vec<GraphNode>,
    links: Vec<GraphLink>,
}

#[derive(Deserialize)]
struct GraphNode {
    id: String,
    #[serde(default)]
    local_addresses: Vec<String>,
    #[serde(default)]
    properties: NodeProperties,
}

#[derive(Default, Deserialize)]
struct NodeProperties {
    gateway: Option<bool>,
}

#[derive(Deserialize)]
struct GraphLink {
    source: String,
    target: String,
    cost: Option<f64>,
    #[serde(default)]
    properties: LinkProperties,
}

#[derive(Default, Deserialize)]
struct LinkProperties {
    delivery_forward: Option<f64>,
    delivery_reverse: Option<f64>,
    signal_dbm: Option<f64>,
    bitrate_mbit: Option<f64>,
}

pub(super) fn fill(scenario: &mut Scenario, document: &Document) -> Result<(), Error> {
    let kind = document.root().child("type").and_then(|kind| kind.text().ok());
    if let Some(kind) = kind.filter(|kind| !same_word(kind, "NetworkGraph")) {
        return Err(format!("{} is not NetworkGraph", quoted(kind))).at(document, "type");
    }
    let graph: Graph = document.deserialize()?;
    let mut owners = BTreeMap::new();
    for (index, node) in graph.nodes.iter().enumerate() {
        let member = scenario.add_node(&node.id).at(document, &format!("nodes.{index}.id"))?;
        member.uplink = (node.properties.gateway == Some(true)).then(|| uplink(DEFAULT_CAPACITY));
        owners.extend(node.local_addresses.iter().map(|address| (address, &node.id)));
    }
    let unit = cost_of_a_perfect_link(&graph, scenario);
    let mut places = BTreeMap::new();
    for (index, record) in graph.links.iter().enumerate() {
        let end = |name: &String, key| {
            let found = scenario.known(name);
            let found =
                found.or_else(|cause| owners.get(name).map(|id| (*id).clone()).ok_or(cause));
            found.at(document, &format!("links.{index}.{key}"))
        };
        let (source, target) = (end(&record.source, "source")?, end(&record.target, "target")?);
        let link = link(Link::new(&source, &target), record, unit)
            .or_else(|(key, cause)| Err(cause).at(document, &format!("links.{index}.{key}")))?;
        // Many daemons list each link once from each end. Both records are one link.
        let links = &mut scenario.network.links;
        if let Some(&place) = places.get(&(target.clone(), source.clone())) {
            let listed: &mut Link = &mut links[place];
            listed.quality[1] = link.quality[0];
        } else if source != target && !places.contains_key(&(source.clone(), target.clone())) {
            places.insert((source, target), links.len());
            links.push(link);
        }
    }
    let costless = graph.links.iter().filter(|link| link.cost.is_none()).count();
    if costless > 0 {
        scenario.notes.push(format!("{costless} of the links have no cost, which is read as 1."));
    }
    if let Some(label) = graph.label.filter(|label| !label.is_empty()) {
        scenario.title = label;
    }
    Ok(())
}

/// 1 for ETX. Another metric is taken to grow as ETX does, from the cheapest link's cost.
fn cost_of_a_perfect_link(graph: &Graph, scenario: &mut Scenario) -> f64 {
    let is_etx = |metric: &&String| metric.is_empty() || metric.to_lowercase().contains("etx");
    let Some(metric) = graph.metric.as_ref().filter(|metric| !is_etx(metric)) else { return 1.0 };
    let costs = graph.links.iter().filter_map(|link| link.cost).filter(|cost| *cost > 0.0);
    let least = costs.reduce(f64::min).unwrap_or(1.0);
    let metric = quoted(metric);
    scenario.notes.push(format!("The metric {metric} is read as ETX times {least}."));
    least
}

fn link(link: Link, record: &GraphLink, unit: f64) -> Result<Link, (&'static str, String)> {
    let checked = |value: Option<f64>, range, key| {
        value.map(|value| within(value, range).map_err(|cause| (key, cause))).transpose()
    };
    let etx = record.cost.unwrap_or(unit) / unit;
    if etx < 1.0 {
        return Err(("cost", format!("an ETX is at least 1, and this is {etx}")));
    }
    let given = &record.properties;
    let forward = checked(given.delivery_forward, 0.0..=1.0, "properties.delivery_forward")?;
    let reverse = checked(given.delivery_reverse, 0.0..=1.0, "properties.delivery_reverse")?;
    let signal_dbm = checked(given.signal_dbm, -127.0..=0.0, "properties.signal_dbm")?;
    let mbit = checked(given.bitrate_mbit, 0.001..=1e6, "properties.bitrate_mbit")?;
    let even = etx.sqrt().recip();
    Ok(link.delivery(forward.unwrap_or(even), reverse.unwrap_or(even)).both_ways(|quality| {
        quality.signal_dbm = signal_dbm;
        quality.bitrate = mbit.map(|mbit| Bitrate::from_bits_per_second(mbit * 1e6));
    }))
}
