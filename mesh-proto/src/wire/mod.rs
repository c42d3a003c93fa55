//! Control frames as bytes. `docs/wire-format.md` is the reference.

mod frame;
mod message;

pub use frame::{Envelope, FrameError, VERSION, open, seal};
pub use message::*;

#[cfg(test)]
mod tests;
