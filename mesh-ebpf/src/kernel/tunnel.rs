//! The far end of a frame on a tunnel device.

use aya_ebpf::bindings::BPF_F_TUNINFO_IPV6;
use mesh_common::DropReason;
use mesh_common::maps::Address;

use super::{Skb, lend, same, succeeded};

/// The start of `struct bpf_tunnel_key`, in a size that every kernel takes.
#[derive(Default)]
#[repr(C)]
struct TunnelKey {
    network: u32,
    /// IPv4 is in the first word, in host byte order.
    remote: [u32; 4],
    tos: u8,
    ttl: u8,
    flags: u16,
}

impl TunnelKey {
    const LEN: u32 = size_of::<Self>() as u32;

    /// The key for a far end, and the helpers' flag for its family.
    #[inline(always)]
    fn new(end: &Address, network: u32) -> (Self, u64) {
        let (remote, family) = match end.0 {
            [.., ipv4] if same(&end.0, &Address::mapped(ipv4).0) => {
                ([u32::from_be(ipv4), 0, 0, 0], 0)
            }
            ipv6 => (ipv6, BPF_F_TUNINFO_IPV6.into()),
        };
        (Self { network, remote, ttl: 64, ..Self::default() }, family)
    }
}

impl Skb {
    /// Tells a tunnel device where to send the frame.
    #[inline(always)]
    pub fn set_tunnel_end(self, end: &Address, network: u32) -> Result<(), DropReason> {
        let (key, family) = TunnelKey::new(end, network);
        succeeded(lend(key, |key| {
            let key = (&raw const *key).cast_mut().cast();
            call!(bpf_skb_set_tunnel_key(self.0, key, TunnelKey::LEN, family))
        }))
    }

    /// Whether a tunnel device has received the frame from there.
    #[inline(always)]
    pub fn has_tunnel_end(self, end: &Address, network: u32) -> bool {
        // Any value will do to begin with, and zeros would call `memset`.
        let ((wanted, family), (mut key, _)) =
            (TunnelKey::new(end, network), TunnelKey::new(end, 0));
        call!(bpf_skb_get_tunnel_key(self.0, (&raw mut key).cast(), TunnelKey::LEN, family)) == 0
            && key.network == network
            && same(&key.remote, &wanted.remote)
    }
}
