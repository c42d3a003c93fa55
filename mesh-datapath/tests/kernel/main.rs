//! The forwarding plane in the real kernel, through its verifier and JIT. Each test has network
//! and mount namespaces of its own, and so needs root. Those of XDP need Linux 6.3 or later.

/// Leaves the test, saying why, where it cannot run.
macro_rules! require_root {
    () => {
        if !nix::unistd::geteuid().is_root() {
            assert!(std::env::var("CI").is_err(), "this test needs root");
            return eprintln!("skipped: this test needs root");
        }
    };
}

mod chain;
mod encapsulate;
mod flows;
mod frames;
mod gateways;
mod lifecycle;
mod node;
mod placement;
mod policies;
mod relay;
mod replies;
mod traffic;
mod tunnel;
mod wrapped;
