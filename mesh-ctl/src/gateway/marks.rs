//! The bits that a gateway uses in the marks of packets and connections.

/// A connection whose other end is reached through the mesh, and its packets on their way there.
pub const MESH: u32 = 1 << 26;
/// A packet from the mesh that our nftables table has not seen. The forwarding plane sets it, the
/// table clears it, and a routing rule drops what still has it.
pub const UNSEEN: u32 = 1 << 27;
/// A connection that began without translation, and waits for the daemon to delete it.
pub const STALE: u32 = 1 << 27;
/// A connection that came in by the uplink.
pub const INBOUND: u32 = 1 << 25;
/// A connection that our table has translated, and not a rule of the operator's.
pub const TRANSLATED: u32 = 1 << 24;
