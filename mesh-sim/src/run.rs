//! Runs a scenario, and takes the raw measurements.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_proto::Time;
use mesh_proto::event::Counter;
use strum::IntoEnumIterator;

use crate::scenario::{Fault, Scenario, TimedFlow};
use crate::score::{Goal, Spent};
use crate::{Sim, Tally, uplink};

/// The points of a run's timeline.
const SAMPLES: u32 = 300;

/// Running totals of a simulation. The difference of two is what happened between them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// For each node.
    pub spent: Vec<Spent>,
    pub control_bytes: Vec<u64>,
    pub probe_bytes: u64,
    pub broken_paths: u64,
    pub link_breaks: u64,
    pub false_breaks: u64,
    pub counters: BTreeMap<&'static str, u64>,
    /// For each flow.
    pub tallies: Vec<Tally>,
}

/// What one run measured after its warm-up. A [`crate::report::Report`] makes figures of it.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub(crate) before: Totals,
    pub(crate) after: Totals,
    /// The length of each spell on an inferior route.
    pub(crate) spells: Vec<Duration>,
    /// From the start: the end of each slice of the run, and how all nodes spent that slice.
    pub(crate) timeline: Vec<(Duration, Spent)>,
    /// Nodes that were made gateways because the scenario gave nothing to measure.
    pub(crate) stand_ins: Vec<String>,
}

enum Moment<'a> {
    WarmedUp,
    Strike(&'a Fault),
    Sample,
}

impl Scenario {
    /// Runs to the end. Now and then `progress` is told how much virtual time has been added.
    pub fn run(&self, seed: u64, mut progress: impl FnMut(Duration)) -> Outcome {
        let mut sim = self.network.clone().start(seed);
        let mut outcome = Outcome { stand_ins: self.watch(&mut sim), ..Outcome::default() };
        for TimedFlow { flow, start, .. } in &self.flows {
            sim.plan_flow(flow.clone(), Time(0) + *start);
        }
        let (mut sampled, mut spent_then) = (Duration::ZERO, Spent::default());
        for (at, moment) in self.moments() {
            sim.run_to(Time(0) + at);
            match moment {
                Moment::WarmedUp => outcome.before = sim.totals(),
                Moment::Strike(fault) => fault.strike(&mut sim),
                Moment::Sample => {
                    let spent: Spent = sim.score.watches.iter().map(|w| w.spent(sim.now())).sum();
                    outcome.timeline.push((at, spent - spent_then));
                    progress(at - sampled);
                    (sampled, spent_then) = (at, spent);
                }
            }
        }
        outcome.after = sim.totals();
        outcome.spells = sim.score.spells(Time(0) + self.warm_up(), sim.now());
        outcome
    }

    fn moments(&self) -> Vec<(Duration, Moment<'_>)> {
        let mut moments = vec![(self.warm_up().min(self.duration), Moment::WarmedUp)];
        let faults = self.faults.iter().filter(|(at, _)| *at < self.duration);
        moments.extend(faults.map(|(at, fault)| (*at, Moment::Strike(fault))));
        moments.extend((1..=SAMPLES).map(|n| (self.duration * n / SAMPLES, Moment::Sample)));
        moments.sort_by_key(|(at, _)| *at);
        moments
    }

    /// Watches every node's way out if there are gateways, or else the flows' routes. With
    /// neither, it makes gateways and returns their names.
    fn watch(&self, sim: &mut Sim) -> Vec<String> {
        let pair = |flow: &TimedFlow| {
            Some((sim.index(&flow.flow.from), Goal::Host(sim.index(flow.to.as_ref()?))))
        };
        let pairs: Option<Vec<_>> = self.flows.iter().map(pair).collect();
        let mut stand_ins = Vec::new();
        if self.network.members.iter().all(|member| member.uplink.is_none()) {
            if let Some(pairs) = pairs.filter(|pairs| !pairs.is_empty()) {
                sim.watch(pairs);
                return stand_ins;
            }
            stand_ins = sim.hubs();
        }
        for name in &stand_ins {
            sim.set_uplink(name, Some(uplink(crate::network::DEFAULT_CAPACITY)));
        }
        sim.watch((0..sim.hosts.len()).map(|host| (host, Goal::Outside)).collect());
        stand_ins
    }
}

impl Sim {
    /// The node with the most links in each island of two or more nodes.
    fn hubs(&self) -> Vec<String> {
        let degree = |host: &usize| {
            let working = |&port: &usize| {
                let edges = self.channel.ports[port].edges.iter();
                edges.filter_map(|edge| self.channel.true_ett_us(port, edge)).count()
            };
            self.channel.ports_of[*host].iter().map(working).sum::<usize>()
        };
        let mut left: Vec<_> = (0..self.hosts.len()).rev().filter(|h| degree(h) > 0).collect();
        left.sort_by_cached_key(degree);
        let mut hubs = Vec::new();
        while let Some(hub) = left.pop() {
            let costs = self.least_costs(std::iter::once(hub));
            left.retain(|host| costs[*host].is_none());
            hubs.push(self.hosts[hub].member.name.clone());
        }
        hubs
    }

    fn totals(&self) -> Totals {
        let mut spent = vec![Spent::default(); self.hosts.len()];
        for watch in &self.score.watches {
            spent[watch.host] = spent[watch.host] + watch.spent(self.now());
        }
        Totals {
            spent,
            control_bytes: self.hosts.iter().map(|host| host.control_bytes).collect(),
            probe_bytes: self.hosts.iter().map(|host| host.probe_bytes).sum(),
            broken_paths: self.score.broken_paths,
            link_breaks: self.score.link_breaks,
            false_breaks: self.score.false_breaks,
            counters: Counter::iter().map(|each| (each.into(), self.total(each))).collect(),
            tallies: self.streams.iter().map(|stream| stream.tally.clone()).collect(),
        }
    }
}
