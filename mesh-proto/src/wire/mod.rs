//! Control frames as bytes. `docs/wire-format.md` is the reference.

mod frame;
mod message;
mod ruled;
mod uplink;

pub use frame::{Envelope, FrameError, VERSION, open, seal};
pub use message::*;
pub use ruled::{RuleCheck, RuleQuery, RuleReply, Survey};
pub use uplink::{MAX_SOURCE_PREFIXES, Uplink};

#[cfg(test)]
mod released;
#[cfg(test)]
mod tests;
