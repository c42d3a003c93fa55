//! What overrides the gateways' weights: sticky clients, and policies that name a gateway.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::NodeTag;

/// The most clients that keep a gateway.
pub const MAX_CLIENTS: u32 = 4096;

/// One bit for each destination port, from the lowest bit of the first byte.
pub type PortSet = [u8; 8192];

/// The gateway of a source address, for its flows to sticky ports.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Client {
    pub gateway: NodeTag,
    /// Its slot in the gateway table.
    pub slot: u32,
    /// The monotonic clock, in milliseconds, within 4 s of the last packet of such a flow.
    pub last_seen_ms: u32,
}

impl Client {
    /// A client that has been idle for this long is placed anew.
    pub const IDLE_MS: u32 = 600_000;
}

/// The gateway that a class names.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ClassGateway {
    /// Zero if it names none.
    pub gateway: NodeTag,
    /// Nonzero: the class takes the routes of ordinary traffic.
    pub shares_routes: u16,
    /// Nonzero: no other gateway may stand in.
    pub strict: u16,
}
