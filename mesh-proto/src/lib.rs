//! The mesh-ctl routing protocol as a pure state machine.

#![forbid(unsafe_code)]

pub mod event;
pub mod io;
pub mod rule;
pub mod settings;
mod units;
pub mod view;

pub use mesh_common::{Dbm, LinkLabel, NodeTag};
pub use settings::Settings;
pub use units::{Bitrate, Ett, Mac, NodeId, PortId, Time};
