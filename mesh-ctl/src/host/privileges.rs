//! The capabilities that the commands need, checked before anything is changed.

use anyhow::{Result, ensure};

struct Capability(&'static str, u32);

const NET_ADMIN: Capability = Capability("CAP_NET_ADMIN", 12);
const NET_RAW: Capability = Capability("CAP_NET_RAW", 13);
const SYS_ADMIN: Capability = Capability("CAP_SYS_ADMIN", 21);
const PERFMON: Capability = Capability("CAP_PERFMON", 38);
const BPF: Capability = Capability("CAP_BPF", 39);

/// Fails unless this process may change interfaces and routes.
pub fn require_admin() -> Result<()> {
    require(&[NET_ADMIN])
}

/// Fails unless this process may do all that the daemon does.
pub fn require_daemon() -> Result<()> {
    match held(&SYS_ADMIN) {
        true => require(&[NET_ADMIN, NET_RAW]),
        false => require(&[NET_ADMIN, NET_RAW, BPF, PERFMON]),
    }
}

fn require(needed: &[Capability]) -> Result<()> {
    let missing: Vec<_> = needed.iter().filter(|c| !held(c)).map(|c| c.0).collect();
    ensure!(missing.is_empty(), "not permitted: run this as root, or grant {}", missing.join(", "));
    Ok(())
}

/// Without `/proc` there is no telling, and the kernel has the last word.
fn held(&Capability(_, bit): &Capability) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let mask = effective.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok());
    mask.is_none_or(|mask| mask >> bit & 1 == 1)
}
