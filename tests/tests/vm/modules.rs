//! Processes that make the kernel load the same module at the same time.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use mesh_datapath::modules;
use mesh_lab::Lab;
use mesh_lab::vm::Hwsim;

const ROUNDS: u64 = 200;
/// The number of lost races that ends the scene.
const ENOUGH: usize = 3;

/// It must come before any scene that uses the module.
pub fn a_call_that_loses_the_race_for_a_module_succeeds(_: &Hwsim) {
    let lab = Lab::new();
    let spaces = [(); 5].map(|()| lab.netns());
    let lost = AtomicUsize::new(0);
    for round in 0..ROUNDS {
        thread::scope(|scope| {
            for (turn, space) in (0..).zip(&spaces) {
                let add = || match space.try_run("tc qdisc add dev lo clsact") {
                    outcome if outcome.code == Some(0) => Ok(()),
                    outcome => Err((lost.fetch_add(1, Ordering::Relaxed), outcome.stderr)),
                };
                scope.spawn(move || {
                    thread::sleep(Duration::from_micros(turn * (round % 16) * 300));
                    modules::retry(add).unwrap();
                });
            }
        });
        spaces.iter().for_each(|space| drop(space.run("tc qdisc del dev lo clsact")));
        assert!(Command::new("modprobe").args(["-r", "sch_ingress"]).status().unwrap().success());
        if lost.load(Ordering::Relaxed) >= ENOUGH {
            return println!("{ENOUGH} races were lost in {round} rounds");
        }
    }
    assert_ne!(lost.into_inner(), 0, "no call lost the race");
}
