//! Waiting on conditions.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long a condition may take to come true. Only a failing test waits this long.
pub const PATIENCE: Duration = secs(40);

const FIRST_PAUSE: Duration = millis(10);
const LONGEST_PAUSE: Duration = millis(200);

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Polls until `probe` gives a value, or `limit` has passed.
pub fn wait_within<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    let mut pause = FIRST_PAUSE;
    loop {
        let last_try = start.elapsed() >= limit;
        let value = probe();
        if value.is_some() || last_try {
            return value;
        }
        sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Polls until `probe` gives a value, and panics after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(value) = wait_within(PATIENCE, probe) else { panic!("gave up waiting: {what}") };
    value
}

/// Polls until `condition` holds, and panics after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Panics if `condition` is seen to be false within `span`.
#[track_caller]
pub fn holds_for(span: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let broken = wait_within(span, || (!condition()).then_some(()));
    assert!(broken.is_none(), "stopped holding: {what}");
}
