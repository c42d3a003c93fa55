//! The Debian packages that the tasks need, beyond the eBPF toolchain.

use super::Purpose::{self, Bench, Lab, Test};

/// Each package, and what it is needed for. Tests and benchmarks also get what a lab needs.
pub const PACKAGES: &[(&str, &[Purpose])] = &[
    ("babeld", &[Test, Bench]),
    ("ethtool", &[Lab]),
    ("git", &[Test]),
    ("iproute2", &[Lab]),
    ("nftables", &[Lab]),
    ("shellcheck", &[Test]),
    ("util-linux", &[Lab]),
];
