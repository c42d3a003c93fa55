//! The figures of one or more runs. These field names are the JSON interface.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_proto::event::Counter;
use serde::Serialize;

use crate::run::Totals;
use crate::score::{Grade, Spent};
use crate::{Outcome, Scenario};

/// Everything is measured after the warm-up, except the timeline. Counts are means per run.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub title: String,
    pub nodes: usize,
    pub gateways: Vec<String>,
    pub runs: usize,
    pub duration_s: f64,
    pub warm_up_s: f64,
    #[serde(flatten)]
    pub shares: Shares,
    pub control_bytes_per_node_per_s: f64,
    /// Echoes and samples, which only links and routes in use get.
    pub probe_bytes_per_node_per_s: f64,
    /// Spells that a node spent on an inferior route.
    pub inferior_routes: f64,
    pub repaired_within_1s_share: Option<f64>,
    /// Inquiries and answers in the whole network, for each advertisement or query.
    pub deter_packets_per_discovery: Option<f64>,
    /// Routes that lost a link while their source used them, or before it took them.
    pub broken_paths: f64,
    pub link_breaks: f64,
    /// Breaks declared on a link that worked.
    pub false_breaks: f64,
    /// All flows together.
    pub traffic: Option<Traffic>,
    pub flows: Vec<FlowFigures>,
    pub per_node: Vec<NodeFigures>,
    /// The protocol's own counts, summed over the nodes.
    pub counters: BTreeMap<&'static str, f64>,
    pub notes: Vec<String>,
    /// Seconds from the start, and the shares just before.
    #[serde(skip)]
    pub timeline: Vec<(f64, Shares)>,
    /// The length of every spell on an inferior route in seconds, shortest first.
    #[serde(skip)]
    pub spells_s: Vec<f64>,
}

/// Shares of node-time. Gateways and nodes that are switched off do not count.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Shares {
    /// A path existed, so the other two can be no higher.
    pub connected_share: f64,
    /// On a route that worked.
    pub reachable_share: f64,
    /// On a route within 5% of the true least cost.
    pub optimal_share: f64,
}

impl From<Spent> for Shares {
    fn from(spent: Spent) -> Self {
        Self {
            connected_share: spent.share(Grade::Unrouted),
            reachable_share: spent.share(Grade::Inferior),
            optimal_share: spent.share(Grade::Optimal),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct NodeFigures {
    pub name: String,
    /// Absent for a node whose routes were not judged.
    #[serde(flatten)]
    pub shares: Option<Shares>,
    pub control_bytes_per_s: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct FlowFigures {
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Traffic {
    pub sent: f64,
    pub delivered_share: Option<f64>,
    pub throughput_mbit: f64,
    pub mean_delay_ms: Option<f64>,
}

struct Runs<'a> {
    scenario: &'a Scenario,
    outcomes: &'a [Outcome],
    /// The measured seconds of one run.
    seconds: f64,
}

impl Report {
    pub fn new(scenario: &Scenario, outcomes: &[Outcome]) -> Self {
        let seconds = scenario.duration.saturating_sub(scenario.warm_up()).as_secs_f64();
        let runs = Runs { scenario, outcomes, seconds };
        let nodes = scenario.network.members.len();
        let per_node_per_s = |bytes: f64| bytes / nodes as f64 / seconds;
        let spells = outcomes.iter().flat_map(|outcome| &outcome.spells);
        let mut spells_s: Vec<_> = spells.map(Duration::as_secs_f64).collect();
        spells_s.sort_by(f64::total_cmp);
        let quick = spells_s.partition_point(|seconds| *seconds <= 1.0);
        let deter = runs.counter(Counter::DeterInquiries) + runs.counter(Counter::DeterAnswers);
        let floods = runs.counter(Counter::AdvertsSent) + runs.counter(Counter::QueriesSent);
        let flows = 0..scenario.flows.len();
        let (gateways, notes) = runs.gateways_and_notes();
        Self {
            title: scenario.title.clone(),
            nodes,
            gateways,
            runs: outcomes.len(),
            duration_s: scenario.duration.as_secs_f64(),
            warm_up_s: scenario.warm_up().as_secs_f64(),
            shares: (0..nodes).map(|node| runs.spent(node)).sum::<Spent>().into(),
            control_bytes_per_node_per_s: per_node_per_s(
                runs.mean(|totals| totals.control_bytes.iter().sum()),
            ),
            probe_bytes_per_node_per_s: per_node_per_s(runs.mean(|totals| totals.probe_bytes)),
            inferior_routes: spells_s.len() as f64 / outcomes.len() as f64,
            repaired_within_1s_share: ratio(quick as f64, spells_s.len() as f64),
            deter_packets_per_discovery: ratio(deter, floods),
            broken_paths: runs.mean(|totals| totals.broken_paths),
            link_breaks: runs.mean(|totals| totals.link_breaks),
            false_breaks: runs.mean(|totals| totals.false_breaks),
            traffic: (!flows.is_empty()).then(|| runs.traffic(flows.clone())),
            flows: flows.map(|flow| runs.flow(flow)).collect(),
            per_node: (0..nodes).map(|node| runs.node(node)).collect(),
            counters: runs.counters(),
            notes,
            timeline: runs.timeline(),
            spells_s,
        }
    }
}

impl Runs<'_> {
    /// The mean growth of a total after the warm-up.
    fn mean(&self, total: impl Fn(&Totals) -> u64) -> f64 {
        let growth = |run: &Outcome| total(&run.after) - total(&run.before);
        self.outcomes.iter().map(growth).sum::<u64>() as f64 / self.outcomes.len() as f64
    }

    fn counter(&self, counter: Counter) -> f64 {
        self.mean(|totals| totals.counters[counter.into()])
    }

    fn counters(&self) -> BTreeMap<&'static str, f64> {
        let all = <Counter as strum::IntoEnumIterator>::iter();
        all.map(|counter| (counter.into(), self.counter(counter))).collect()
    }

    fn spent(&self, node: usize) -> Spent {
        self.outcomes.iter().map(|run| run.after.spent[node] - run.before.spent[node]).sum()
    }

    fn node(&self, node: usize) -> NodeFigures {
        let spent = self.spent(node);
        NodeFigures {
            name: self.scenario.network.members[node].name.clone(),
            shares: (spent.share(Grade::CutOff) > 0.0).then(|| spent.into()),
            control_bytes_per_s: self.mean(|totals| totals.control_bytes[node]) / self.seconds,
        }
    }

    fn flow(&self, index: usize) -> FlowFigures {
        let timed = &self.scenario.flows[index];
        let to = timed.to.clone().unwrap_or_else(|| "outside".into());
        FlowFigures { from: timed.flow.from.clone(), to, traffic: self.traffic(index..index + 1) }
    }

    fn traffic(&self, flows: std::ops::Range<usize>) -> Traffic {
        let sum = |part: &dyn Fn(usize, &crate::Tally) -> u64| {
            self.mean(|totals| flows.clone().map(|flow| part(flow, &totals.tallies[flow])).sum())
        };
        let (sent, delivered) = (sum(&|_, tally| tally.sent), sum(&|_, tally| tally.delivered));
        let size = |flow: usize| u64::from(self.scenario.flows[flow].flow.bytes);
        let bytes = sum(&|flow, tally| tally.delivered * size(flow));
        let delay_us = sum(&|_, tally| tally.total_delay.as_micros() as u64);
        Traffic {
            sent,
            // Packets sent just before the warm-up ended arrive after it.
            delivered_share: ratio(delivered.min(sent), sent),
            throughput_mbit: bytes * 8.0 / 1e6 / self.seconds,
            mean_delay_ms: ratio(delay_us / 1e3, delivered),
        }
    }

    fn timeline(&self) -> Vec<(f64, Shares)> {
        let point = |(index, (at, _)): (usize, &(Duration, Spent))| {
            let spent: Spent = self.outcomes.iter().map(|run| run.timeline[index].1).sum();
            (at.as_secs_f64(), spent.into())
        };
        self.outcomes.iter().take(1).flat_map(|run| &run.timeline).enumerate().map(point).collect()
    }

    fn gateways_and_notes(&self) -> (Vec<String>, Vec<String>) {
        let Scenario { network, notes, faults, duration, .. } = self.scenario;
        let mut notes = notes.clone();
        let marked = network.members.iter().filter(|member| member.uplink.is_some());
        let mut gateways: Vec<_> = marked.map(|member| member.name.clone()).collect();
        if let Some(run) = self.outcomes.first().filter(|run| !run.stand_ins.is_empty()) {
            gateways.clone_from(&run.stand_ins);
            let note = "No node is marked as a gateway, so the node with the most links in each \
                        island stands in for one. Choose others with --gateway.";
            notes.push(note.into());
        }
        let late = faults.iter().filter(|(at, _)| at >= duration).count();
        if late > 0 {
            notes.push(format!("{late} of the faults would come after the end of the run."));
        }
        (gateways, notes)
    }
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}
