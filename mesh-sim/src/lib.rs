//! Many mesh-ctl nodes on a virtual clock, over a modelled channel.
//!
//! The simulator runs the daemon's own protocol code and makes no routing decision. The same
//! network and seed always give the same run.
//!
//! ```
//! let mut sim = mesh_sim::Network::of("s-a-d s-b-c-d").start(1);
//! sim.run(5.0);
//! sim.flow("s", "d", 100.0);
//! assert!(sim.run_until(5.0, |sim| sim.path("s", "d") == "s-a-d"));
//! sim.cut("a", "d");
//! assert!(sim.run_until(5.0, |sim| sim.path("s", "d") == "s-b-c-d"));
//! ```

#![forbid(unsafe_code)]

mod agenda;
mod air;
mod channel;
mod faults;
mod host;
mod network;
mod optimum;
mod plane;
pub mod plot;
pub mod report;
mod run;
mod scenario;
mod score;
mod sim;
mod traffic;
mod window;

pub use air::Air;
pub use channel::{Drift, Fading, Field};
pub use network::{Link, Medium, Member, Network, OUTSIDE, Quality, uplink};
pub use plane::Forwarding;
pub use run::Outcome;
pub use scenario::{Fault, MAX_DURATION, Scenario, TimedFlow};
pub use sim::{Fate, Seen, Sim};
pub use traffic::{Flow, FlowId, Tally};
