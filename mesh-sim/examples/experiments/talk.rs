//! What nodes that talk to each other cost, in the scenes that `cargo xtask bench` runs on real
//! daemons. The targets that are set by babeld use its figures there.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use mesh_proto::Bitrate;
use mesh_proto::event::Counter;
use mesh_sim::{Air, Flow, FlowId, Medium, Network, Sim};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::Options;
use crate::Target::{AtLeast, AtMost};

const SETTLE_S: f64 = 80.0;
const SECOND: Duration = Duration::from_secs(1);
const NOBODY: [u8; 4] = [198, 18, 200, 200];

/// The network as the lab builds it: no airtime and no collisions, and the speed of a veth.
fn as_in_the_lab(mut network: Network, seed: u64) -> Sim {
    (network.medium, network.bitrate) = (Medium::Wire, Bitrate::mbit(10_000));
    network.start(seed)
}

fn on_each_town(options: &Options, name: &str, scene: impl Fn(Sim, u64)) -> Result<()> {
    for town in options.towns(name)? {
        for seed in options.seeds(1) {
            println!("\n{name} on {}, seed {seed}\n", town.title);
            let mut sim = as_in_the_lab(town.network.clone(), seed);
            sim.run(SETTLE_S);
            scene(sim, seed);
        }
    }
    Ok(())
}

pub fn ping(from: &str, to: IpAddr, packets: u64) -> Flow {
    Flow { bytes: 84, interval: SECOND, packets, ..Flow::new(from, to) }
}

pub fn answered_share(sim: &Sim, flows: &[FlowId]) -> f64 {
    let tallies = flows.iter().map(|flow| sim.tally(*flow));
    let (sent, answered) = tallies.fold((0, 0), |sum, it| (sum.0 + it.sent, sum.1 + it.delivered));
    answered as f64 / sent as f64
}

/// Lets time pass, and prints what the mean node sent meanwhile.
pub fn listen(sim: &mut Sim, seconds: f64) -> Air {
    let air = sim.air_during(|sim| sim.run(seconds));
    let mut parts = vec![("users' packets", air.users), ("probes", air.probes)];
    parts.extend(air.control.iter().map(|(name, rate)| (name.as_str(), *rate)));
    parts.retain(|(_, rate)| *rate >= 0.5);
    parts.sort_by(|a, b| b.1.total_cmp(&a.1));
    let parts: Vec<_> = parts.iter().map(|(name, rate)| format!("{name} {rate:.0}")).collect();
    println!("- {:.0} B/s per node: {}", air.total(), parts.join(", "));
    air
}

/// Each node pings two random others once a second.
pub fn pairs(options: &Options) -> Result<()> {
    on_each_town(options, "Pairs", |mut sim, seed| {
        let (names, mut random) = (sim.names(), Pcg64Mcg::seed_from_u64(seed));
        let mut flows = Vec::new();
        for from in &names {
            let others: Vec<_> = names.iter().filter(|name| *name != from).collect();
            for to in others.choose_multiple(&mut random, 2) {
                let (flow, phase) = (ping(from, sim.id(to).0, 60), SECOND.mul_f64(random.random()));
                flows.push(sim.start_pings(flow, phase, SECOND));
            }
        }
        let air = listen(&mut sim, 60.0);
        sim.run(2.0);
        AtMost(1.5 * 3400.0).judge("all bytes on the air", air.total(), " B/s");
        AtLeast(96.5).judge_share("pings answered", answered_share(&sim, &flows));
    })
}

/// One node pings all others at once: first a node that is no gateway, and then a gateway.
pub fn fan_out(options: &Options) -> Result<()> {
    on_each_town(options, "Fan-out", |mut sim, seed| {
        let (names, mut random) = (sim.names(), Pcg64Mcg::seed_from_u64(seed));
        for (role, gateway) in [("a node", false), ("a gateway", true)] {
            let fit: Vec<_> =
                names.iter().filter(|it| sim.node(it).has_uplink() == gateway).collect();
            let Some(&from) = fit.choose(&mut random) else { continue };
            let refused = sim.total(Counter::SearchesRefused);
            let start = |to: &String| {
                sim.start_pings(ping(from, sim.id(to).0, 1), Duration::ZERO, 5 * SECOND)
            };
            let flows: Vec<_> = names.iter().filter(|to| *to != from).map(start).collect();
            listen(&mut sim, 6.0);
            let refused = (sim.total(Counter::SearchesRefused) - refused) as f64;
            let what = format!("answers to {role}, {from}");
            AtLeast(100.0 * 79.0 / 86.0).judge_share(&what, answered_share(&sim, &flows));
            AtMost(0.0).judge("searches refused", refused, "");
            sim.run(SETTLE_S);
        }
    })
}

pub fn idle(options: &Options) -> Result<()> {
    on_each_town(options, "Idle", |mut sim, _| {
        AtMost(290.0 / 2.0).judge("all bytes on the air", listen(&mut sim, 32.0).total(), " B/s");
    })
}

/// All nodes ping an address that nobody has, or whose owner has just died.
pub fn absent(options: &Options) -> Result<()> {
    let network = options.shipped("dense-29.json")?.network;
    for (seed, dies) in options.seeds(1).flat_map(|seed| [(seed, false), (seed, true)]) {
        let owner = if dies { "has just died" } else { "never was" };
        println!(
            "\n29 nodes ping an address whose owner {owner}, seed {seed}: idle, then pinging\n"
        );
        let (mut sim, mut random) =
            (as_in_the_lab(network.clone(), seed), Pcg64Mcg::seed_from_u64(seed));
        sim.run(SETTLE_S);
        let idle = listen(&mut sim, 32.0).total();
        let mut names = sim.names();
        let mut address = NOBODY.into();
        if dies {
            let owner = names.pop().context("the network is empty")?;
            address = sim.id(&owner).0;
            sim.power_off(&owner);
        }
        for from in &names {
            sim.start_pings(ping(from, address, 32), SECOND.mul_f64(random.random()), SECOND);
        }
        AtMost(1.5).judge("bytes, against idle", listen(&mut sim, 32.0).total() / idle, " times");
    }
    Ok(())
}

/// From 20 to 40 s after 29 nodes have started.
pub fn young(options: &Options) -> Result<()> {
    for seed in options.seeds(1) {
        println!("\n29 nodes from 20 to 40 s after their start, seed {seed}\n");
        let mut sim = as_in_the_lab(options.shipped("dense-29.json")?.network, seed);
        sim.run(20.0);
        AtMost(350.0).judge("all bytes on the air", listen(&mut sim, 20.0).total(), " B/s");
    }
    Ok(())
}
