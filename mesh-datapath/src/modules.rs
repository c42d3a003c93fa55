//! Calls that make the kernel load a module.
//!
//! The kernel runs `modprobe`, and looks once more when that ends. BusyBox's ends at once if the
//! module is listed, even while another process is still loading it. The call then fails as if the
//! kernel had no such module.

use std::time::{Duration, Instant};
use std::{fs, thread};

/// A module that takes longer than this to start is not one of those that mesh-ctl uses.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(5);

/// Makes a call that may be repeated. A failure stands once no module has come since before it.
pub fn retry<T, E>(mut call: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let mut watch = Watch::new(listing);
    loop {
        match call() {
            Err(_) if watch.has_news() => {}
            outcome => return outcome,
        }
    }
}

/// As [`retry`]. It blocks the thread only after a failure, and while a module is loading.
pub async fn retry_async<T, E>(mut call: impl AsyncFnMut() -> Result<T, E>) -> Result<T, E> {
    let mut watch = Watch::new(listing);
    loop {
        match call().await {
            Err(_) if watch.has_news() => {}
            outcome => return outcome,
        }
    }
}

/// It is empty on a kernel without modules.
fn listing() -> String {
    fs::read_to_string("/proc/modules").unwrap_or_default()
}

struct Watch<F> {
    listing: F,
    /// The modules that were ready before the last call.
    ready: Vec<String>,
    deadline: Instant,
}

impl<F: FnMut() -> String> Watch<F> {
    fn new(mut listing: F) -> Self {
        Self { ready: in_state(&listing(), "Live"), listing, deadline: Instant::now() + PATIENCE }
    }

    /// Waits until a module is ready that was not, and returns false if none is on its way.
    fn has_news(&mut self) -> bool {
        while Instant::now() < self.deadline {
            let listing = (self.listing)();
            let ready = in_state(&listing, "Live");
            if ready.iter().any(|name| !self.ready.contains(name)) {
                self.ready = ready;
                return true;
            }
            if in_state(&listing, "Loading").is_empty() {
                break;
            }
            thread::sleep(POLL);
        }
        false
    }
}

fn in_state(listing: &str, state: &str) -> Vec<String> {
    let lines = listing.lines().filter(|line| line.split(' ').nth(4) == Some(state));
    lines.filter_map(|line| line.split(' ').next()).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_stands_unless_a_module_has_become_ready() {
        const OTHER: &str = "veth 36864 0 - Live 0x0\n";
        const LOADING: &str = "sch_ingress 16384 1 - Loading 0x0 (E+)\nveth 36864 2 - Live 0x0\n";
        const LIVE: &str = "sch_ingress 16384 0 - Live 0x0\nveth 36864 0 - Live 0x0\n";
        let rows: [(&[&str], bool); 5] = [
            (&["", ""], false),
            (&[LIVE, LIVE], false),
            (&[OTHER, LIVE], true),
            (&[LOADING, LOADING, LOADING, LIVE], true),
            (&[OTHER, LOADING, OTHER], false),
        ];
        for (listings, expected) in rows {
            let mut next = listings.iter();
            let mut watch = Watch::new(|| next.next().unwrap().to_string());
            assert_eq!(watch.has_news(), expected, "{listings:?}");
        }
    }
}
