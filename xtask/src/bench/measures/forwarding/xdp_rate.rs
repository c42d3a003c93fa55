use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use mesh_lab::{Lab, Node};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::socket::{setsockopt, sockopt};

use super::{Chain, KERNEL, SUBJECTS, cpus, pin};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "xdp-rate",
    about: "64-byte packets that a native XDP relay forwards per second of its own core",
    repeats: 5,
    take,
};

const RATE: Figure = Figure {
    name: "One relay on its own core",
    unit: "Mpps",
    target: Some(Target::TimesAbove(2.0, KERNEL)),
};

/// Just under what a veth's ring holds.
const BURST: usize = 240;
const SPAN: Duration = Duration::from_secs(2);

fn take(bench: &mut Bench) {
    let [shared, own, ..] = cpus()[..] else { return bench.skip("xdp-rate: it needs two cores") };
    for subject in SUBJECTS {
        let lab = Lab::new();
        // The relay under test is the second. Like a NIC, the first hands it frames in batches,
        // with their checksums finished.
        let chain = Chain::new(&lab, subject, 3, "tx off gro on", "xdp");
        let [_, relay, _] = [(1, shared), (2, own), (3, shared)].map(|(node, cpu)| {
            let thread = receive_in_thread(&chain.0[node]);
            pin(thread, cpu);
            thread
        });
        let pipe = chain.pipe();
        setsockopt(&pipe.to, sockopt::RcvBufForce, &(4 << 20)).expect("make room for a burst");
        let (start, busy) = (Instant::now(), cpu_time(relay));
        let arrived = chain.first().enter(|| {
            pin(0, shared);
            std::iter::from_fn(|| (start.elapsed() < SPAN).then(|| pipe.burst(BURST)))
                .sum::<usize>()
        });
        bench.record(&RATE, subject, arrived as f64 / (cpu_time(relay) - busy).as_secs_f64() / 1e6);
    }
}

/// Moves the work for what `wire0` receives to a kernel thread, and returns that thread's id.
fn receive_in_thread(node: &Node) -> i32 {
    let before = polling_threads();
    node.enter(|| {
        // A new sysfs shows this network namespace. The mount goes with the thread.
        unshare(CloneFlags::CLONE_NEWNS).expect("make a mount namespace");
        let at = node.file("sys");
        fs::create_dir(&at).expect("make a mount point");
        mount(Some("sysfs"), &at, Some("sysfs"), MsFlags::empty(), None::<&str>).expect("mount");
        fs::write(at.join("class/net/wire0/threaded"), "1").expect("turn on threaded polling");
    });
    let [thread] = Vec::from_iter(&polling_threads() - &before)[..] else {
        panic!("wire0 has one queue, and so one thread");
    };
    // It must not preempt the sender, or it would take the packets one by one.
    node.run(&format!("chrt --batch --pid 0 {thread}"));
    thread
}

fn polling_threads() -> BTreeSet<i32> {
    let entries = fs::read_dir("/proc").expect("list the processes").flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let name = |id: &i32| fs::read_to_string(format!("/proc/{id}/comm")).unwrap_or_default();
    ids.filter(|id| name(id).starts_with("napi/wire0-")).collect()
}

fn cpu_time(thread: i32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{thread}/schedstat")).expect("the thread lives");
    let nanos = stat.split(' ').next().and_then(|field| field.parse().ok());
    Duration::from_nanos(nanos.expect("schedstat starts with a number"))
}
