//! The measures, one in each file. `docs/performance.md` gives their methods.

mod adopt;
mod cold_start;
mod directory;
mod failover;
mod forwarding;
mod gateways;
mod graph;
mod memory;
mod rates;
mod restart;
mod rule;
mod talk;
mod town;
mod uplinks;
mod wifi;

use mesh_lab::vm::{self, Kernel};
use mesh_lab::{Router, millis};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Bench, Measure};

/// In the order that they run.
pub const MEASURES: &[Measure] = &[
    cold_start::MEASURE,
    adopt::MEASURE,
    failover::SILENCE,
    failover::CARRIER,
    failover::FADE,
    failover::UNDER_LOAD,
    rates::ESTIMATE,
    rates::PROBES,
    rates::FOLLOW,
    forwarding::relay_cpu::MEASURE,
    forwarding::xdp_rate::MEASURE,
    forwarding::programs::RELAY,
    forwarding::programs::ENCAPSULATE,
    forwarding::tcp::MEASURE,
    gateways::FLOWS,
    gateways::PACKETS,
    gateways::REPLIES,
    uplinks::DEAD,
    uplinks::FAULTS,
    directory::size::CHAIN,
    directory::size::IDLE,
    directory::size::TOWN,
    directory::moves::ANYCAST,
    directory::moves::ROAMING,
    restart::MEASURE,
    rule::MEASURE,
    town::MEASURE,
    talk::PAIRS,
    talk::FAN_OUT,
    talk::ABSENT,
    talk::IDLE,
    talk::YOUNG,
    memory::MEASURE,
    wifi::MEASURE,
];

const MESH_CTL: &str = "mesh-ctl";
const BABELD: &str = "babeld";
const MIB: f64 = (1 << 20) as f64;

/// mesh-ctl and babeld on their defaults, and babeld tuned for quick failover.
const ROUTERS: [(&str, Router); 3] = [
    (MESH_CTL, Router::MeshCtl),
    (BABELD, Router::Babeld { hello: None }),
    ("babeld, 100 ms hellos", Router::Babeld { hello: Some(millis(100)) }),
];

/// Does `work` for all items at once, which suits work that mostly waits.
fn on_each<I: Sync, T: Send>(items: &[I], work: impl Fn(&I) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("the work ends")).collect()
    })
}

/// Does the job of `measure` on Linux 6.1, or skips it where the VM cannot run.
fn in_vm<T>(bench: &mut Bench, measure: &str, job: impl FnOnce() -> T) -> Option<T>
where
    T: Serialize + DeserializeOwned,
{
    if !vm::is_guest()
        && let Err(lack) = vm::check(Kernel::V6_1)
    {
        bench.skip(&format!("{measure}: {lack:#}"));
        return None;
    }
    Some(vm::run(Kernel::V6_1, &["bench", measure], || Ok(job())).expect("the VM does its job"))
}
