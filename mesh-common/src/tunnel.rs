//! Sprayed packets at the gateways: the tunnel between them, and the state that restores order.

/// The most gateways that one exchanges packets with.
pub const MAX_PEERS: usize = 32;

/// What one gateway shows another to prove that it belongs to the mesh.
pub type Token = [u8; 8];
