//! Readings from Wi-Fi radios. `docs/radios.md` describes them.
//!
//! [`poller`] asks the kernel and judges nothing. [`state`] and the filters under it judge the
//! answers and do no I/O.

mod bitrate;
mod monitor;
mod netlink;
mod nl80211;
mod poller;
mod setup;
mod signal;
mod state;
mod station;
mod survey;
mod surveyor;

pub use nl80211::is_radio;
pub use poller::{Order, Orders, Pollers};
pub use state::{Poll, RadioState};
