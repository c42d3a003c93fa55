//! A long run of real daemons under random faults.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mesh_lab::{Lab, Link, Node, secs, wait_within};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::setup::Purpose;
use crate::shell::{enter_lab, step};

const NODES: usize = 20;
/// Links beyond the ring that joins all nodes.
const CHORDS: usize = 12;
/// The first nodes are never restarted, so that a leak has the whole run to show in.
const STEADY_NODES: usize = 5;
/// How much a steady daemon may grow between the middle of the run and its end.
const MOST_GROWTH_KIB: u64 = 512;
const FAULT_INTERVAL: Duration = secs(1);
/// The most fault intervals that a fault lasts.
const LONGEST_FAULT: u64 = 15;
/// The time allowed for recovery, which includes the hold-down of links that have flapped.
const RECOVERY: Duration = secs(180);

#[derive(clap::Args)]
pub struct Options {
    /// How long faults go on
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    duration: u64,
    /// Chooses the graph and the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Link(usize),
    Node(usize),
}

struct Soak {
    nodes: Vec<Node>,
    links: Vec<(String, Link)>,
    /// Each fault in force, and the round in which it ends.
    faults: Vec<(Victim, u64)>,
    rng: SmallRng,
}

pub fn run(options: &Options) -> Result<()> {
    enter_lab(Purpose::Lab)?;
    step(&format!("Soaking {NODES} daemons for {} s, seed {}", options.duration, options.seed));
    let lab = Lab::new();
    let mut soak = Soak::new(&lab, options.seed);
    lab.start();
    soak.wait_connected()?;
    let streams: Vec<_> = (0..NODES)
        .map(|from| soak.nodes[from].stream(&soak.nodes[(from + NODES / 2) % NODES]))
        .map(|plan| plan.per_second(20).longest(secs(options.duration)).start())
        .collect();

    let mut midway = Vec::new();
    for round in 0..options.duration {
        let start = Instant::now();
        soak.end_faults(round);
        soak.start_fault(round);
        soak.check_alive()?;
        if round == options.duration / 2 {
            midway = soak.steady_sizes();
        }
        sleep(FAULT_INTERVAL.saturating_sub(start.elapsed()));
    }
    soak.end_faults(u64::MAX);
    let (sent, received) =
        streams.iter().fold((0, 0), |sum, s| (sum.0 + s.sent(), sum.1 + s.received()));
    println!("{received} of {sent} packets arrived during the faults");

    soak.wait_connected()?;
    soak.check_alive()?;
    for ((node, before), after) in soak.nodes.iter().zip(midway).zip(soak.steady_sizes()) {
        println!("{}: {before} KiB resident midway, {after} KiB at the end", node.name);
        ensure!(after <= before + MOST_GROWTH_KIB, "{}'s memory keeps growing", node.name);
    }
    step("Every pair is connected, memory is flat, and nothing crashed");
    Ok(())
}

impl Soak {
    fn new(lab: &Lab, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let nodes = lab.numbered_nodes(NODES);
        let mut pairs: BTreeSet<_> = (1..NODES).map(|b| (b - 1, b)).collect();
        pairs.insert((0, NODES - 1));
        while pairs.len() < NODES + CHORDS {
            let b = rng.random_range(1..NODES);
            pairs.insert((rng.random_range(0..b), b));
        }
        let link = |(a, b): (usize, usize)| {
            (format!("{}-{}", nodes[a].name, nodes[b].name), lab.link(&nodes[a], &nodes[b]))
        };
        let links = pairs.into_iter().map(link).collect();
        Self { nodes, links, faults: Vec::new(), rng }
    }

    fn start_fault(&mut self, round: u64) {
        let victim = match self.rng.random() {
            true => Victim::Link(self.rng.random_range(0..self.links.len())),
            false => Victim::Node(self.rng.random_range(STEADY_NODES..NODES)),
        };
        if self.is_faulty(victim) {
            return;
        }
        let rounds = self.rng.random_range(1..=LONGEST_FAULT);
        let (name, fault) = match victim {
            Victim::Link(index) => {
                let (name, link) = &self.links[index];
                (name, inflict(&LINK_FAULTS, link, &mut self.rng))
            }
            Victim::Node(index) => {
                let node = &self.nodes[index];
                (&node.name, inflict(&NODE_FAULTS, node, &mut self.rng))
            }
        };
        println!("{round:4} s  {name} {fault} for {rounds} s");
        self.faults.push((victim, round + rounds));
    }

    fn end_faults(&mut self, round: u64) {
        for (victim, _) in self.faults.extract_if(.., |&mut (_, end)| end <= round) {
            match victim {
                Victim::Link(index) => _ = self.links[index].1.heal(),
                Victim::Node(index) => self.nodes[index].start(),
            }
        }
    }

    fn is_faulty(&self, victim: Victim) -> bool {
        self.faults.iter().any(|&(other, _)| other == victim)
    }

    fn check_alive(&self) -> Result<()> {
        for (index, node) in self.nodes.iter().enumerate() {
            let alive = node.is_running() || self.is_faulty(Victim::Node(index));
            ensure!(alive, "{} crashed:\n{}", node.name, node.log());
        }
        Ok(())
    }

    fn steady_sizes(&self) -> Vec<u64> {
        self.nodes[..STEADY_NODES].iter().map(|node| node.resident_bytes() / 1024).collect()
    }

    fn wait_connected(&self) -> Result<()> {
        let start = Instant::now();
        for (index, from) in self.nodes.iter().enumerate() {
            for to in &self.nodes[..index] {
                let limit = RECOVERY.saturating_sub(start.elapsed());
                let reached = wait_within(limit, || from.reaches(to).then_some(()));
                ensure!(reached.is_some(), "{} misses {}:\n{}", from.name, to.name, from.log());
            }
        }
        println!("Every pair has answered after {:.1?}", start.elapsed());
        Ok(())
    }
}

/// What a fault is called, and how it starts.
type Fault<T> = (&'static str, fn(&T));

const LINK_FAULTS: [Fault<Link>; 3] = [
    ("is cut", |link| _ = link.cut()),
    ("passes only broadcasts", |link| _ = link.broadcast_only()),
    ("loses half of its frames", |link| _ = link.loss(0.5)),
];

const NODE_FAULTS: [Fault<Node>; 3] = [
    ("is killed", Node::kill),
    ("is stopped", Node::stop),
    ("is powered off", |node| {
        node.kill();
        node.down();
    }),
];

fn inflict<T>(faults: &[Fault<T>], victim: &T, rng: &mut SmallRng) -> &'static str {
    let (name, start) = faults.choose(rng).expect("there are faults");
    start(victim);
    name
}
