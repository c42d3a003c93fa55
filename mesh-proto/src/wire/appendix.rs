//! What follows a message's own fields: capability bits, and a list of typed items.

use std::ops::{BitAnd, BitOr};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// What a node can do beyond the first release, or what all the nodes of a path can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities(pub u32);

impl Capabilities {
    pub const NONE: Self = Self(0);
    /// It keeps appendices, joins split messages and forwards bulletins.
    pub const ITEMS: Self = Self(1);
    /// As a gateway, it spreads replies over other gateways, and carries their replies.
    pub const SPRAYS_REPLIES: Self = Self(8);
    /// It keeps the directory.
    pub const DIRECTORY: Self = Self(2);
    /// Its forwarding plane reads data frames that are shaped as IPv6.
    pub const WRAPPED_FRAMES: Self = Self(4);

    /// What every node of this release has, whatever its driver.
    pub(crate) const PROTOCOL: Self = Self(Self::ITEMS.0 | Self::DIRECTORY.0);

    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }
}

impl BitAnd for Capabilities {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Capabilities {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What an item means. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ItemKind(pub u8);

impl ItemKind {
    /// In an advertisement or a status: the part of the gateway's load that crosses the mesh.
    pub const MESH_LOAD: Self = Self(16);
    /// In a visit: the gateways, by tag and weight, over which replies are to be spread.
    pub const REPLY_SHARES: Self = Self(17);
    /// In a hello: the cost that the sender's operator adds to each link of the port.
    pub const EXTRA_COST: Self = Self(24);
}

/// Typed, length-prefixed statements. They stay the bytes that their author wrote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Items(Vec<u8>);

impl Items {
    /// Adds an item whose content is `value` in the postcard encoding.
    pub fn with(self, kind: ItemKind, value: &impl Serialize) -> Self {
        self.with_bytes(kind, &super::encode(value, Vec::new()))
    }

    pub fn with_bytes(self, kind: ItemKind, content: &[u8]) -> Self {
        Self(super::encode(&(kind, content), self.0))
    }

    pub fn without(&self, kind: ItemKind) -> Self {
        let kept = self.iter().filter(|(found, _)| *found != kind);
        kept.fold(Self::default(), |items, (kind, content)| items.with_bytes(kind, content))
    }

    /// The first item of this kind. Bytes after the fields of `T` are ignored, so items can grow.
    pub fn get<T: DeserializeOwned>(&self, kind: ItemKind) -> Option<T> {
        postcard::from_bytes(self.iter().find(|(found, _)| *found == kind)?.1).ok()
    }

    /// The items up to the first that is cut short.
    pub fn iter(&self) -> impl Iterator<Item = (ItemKind, &[u8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let item;
            (item, rest) = postcard::take_from_bytes(rest).ok()?;
            Some(item)
        })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A node of the first release neither writes nor passes on an appendix. So a message that has
/// crossed one shares no capability.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Appendix {
    /// The bits that the author and every relay so far have.
    pub shared: Capabilities,
    pub items: Items,
}

impl From<Capabilities> for Appendix {
    fn from(shared: Capabilities) -> Self {
        Self { shared, items: Items::default() }
    }
}

impl Appendix {
    pub(super) fn encode(&self, mut out: Vec<u8>) -> Vec<u8> {
        if *self != Self::default() {
            out = super::encode(&self.shared, out);
            out.extend_from_slice(&self.items.0);
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Self {
        let parts = postcard::take_from_bytes(bytes);
        parts
            .map(|(shared, items)| Self { shared, items: Items(items.to_vec()) })
            .unwrap_or_default()
    }
}
