use std::time::Instant;

use mesh_lab::Lab;

use super::{Chain, KERNEL, Pipe, SUBJECTS, cpus, median, pin};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "relay-cpu",
    about: "CPU time that one more relay adds to a 64-byte packet",
    repeats: 5,
    take,
};

const TIME: Figure = Figure {
    name: "CPU per packet per relay",
    unit: "ns",
    target: Some(Target::TimesBelow(1.7, KERNEL)),
};

const LINKS: [usize; 2] = [2, 10];
const BURST: usize = 32;
const ROUNDS: usize = 3000;

fn take(bench: &mut Bench) {
    let labs = SUBJECTS.map(|subject| LINKS.map(|links| (subject, links, Lab::new())));
    let chain =
        |(subject, links, lab): &(&str, _, _)| Chain::new(lab, subject, *links, "tso off", "auto");
    let chains: Vec<_> = labs.iter().flatten().map(chain).collect();
    let pipes: Vec<_> = chains.iter().map(Chain::pipe).collect();
    // A veth hands a packet to the sender's own processor, so the whole chain runs in its time.
    let times = chains[0].first().enter(|| {
        pin(0, cpus()[0]);
        let mut times = vec![Vec::new(); pipes.len()];
        for _ in 0..ROUNDS {
            pipes
                .iter()
                .zip(&mut times)
                .for_each(|(pipe, times)| times.push(time_per_packet(pipe)));
        }
        Vec::from_iter(times.into_iter().map(median))
    });
    for (subject, times) in SUBJECTS.iter().zip(times.chunks(LINKS.len())) {
        bench.record(&TIME, subject, (times[1] - times[0]) / (LINKS[1] - LINKS[0]) as f64);
    }
}

fn time_per_packet(pipe: &Pipe) -> f64 {
    let start = Instant::now();
    let arrived = pipe.burst(BURST);
    start.elapsed().as_nanos() as f64 / arrived as f64
}
