//! The mesh-ctl routing protocol as a pure state machine.
//!
//! [`Node`] has no sockets, clock or randomness of its own. A driver, which is the daemon or the
//! simulator, passes in frames, readings and the time, and carries out the [`io::Command`]s that
//! come back. Each mechanism is a module that holds its own state and adds its own methods to
//! [`Node`].

#![forbid(unsafe_code)]

pub mod event;
pub mod io;
pub mod path;
pub mod rule;
pub mod settings;
pub mod view;
pub mod wire;

mod auth;
mod bucket;
mod car;
mod context;
mod deter;
mod duplicate;
mod family;
mod flood;
mod gateway;
mod hello;
mod inspect;
mod link;
mod node;
mod notice;
mod offer;
mod policy;
mod preempt;
mod probe;
mod ranking;
mod request;
mod rescue;
mod restart;
mod route;
mod search;
mod trace;
mod trouble;
mod units;

pub use family::{Families, Family};
pub use gateway::{Detour, MAX_SOURCE_PREFIXES, TunnelPeer, Uplink};
pub use link::Drain;
pub use mesh_common::{Dbm, LinkLabel, NodeTag};
pub use node::Node;
pub use policy::Policy;
pub use settings::Settings;
pub use units::{Bitrate, Ett, Mac, NodeId, PortId, Time};
