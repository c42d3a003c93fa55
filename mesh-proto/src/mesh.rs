//! A node's picture of the mesh: the lower layers, which every mechanism above is lent together.

use std::fmt::Display;

use mesh_common::{LinkLabel, NodeTag};

use crate::NodeId;
use crate::context::Context;
use crate::directory::Directory;
use crate::link::Links;
use crate::path::Path;
use crate::route::{Chosen, Routes};
use crate::wire::Parcel;

pub(crate) struct Mesh {
    pub ctx: Context,
    pub links: Links,
    pub routes: Routes,
    pub directory: Directory,
}

impl Mesh {
    /// Sends a message to the neighbour on a link.
    pub fn send(&mut self, label: LinkLabel, message: impl Into<Parcel>) {
        self.links.send(&mut self.ctx, label, message);
    }

    /// For a message that came over `label` and travels along `path`: the way back to its origin,
    /// and the next link unless it ends here.
    pub fn step_along(&self, label: LinkLabel, path: &Path) -> Option<(Path, Option<LinkLabel>)> {
        self.links.step_along(&self.ctx, label, path)
    }

    /// Notes that there is traffic for `node`.
    pub fn want(&mut self, node: NodeId) {
        self.routes.want(&mut self.ctx, node);
    }

    /// Puts the best route to `node` in force. `before` was, until the candidates were edited.
    pub fn choose(&mut self, node: NodeId, before: Option<Path>, reason: impl Display) -> Chosen {
        self.routes.choose(&mut self.ctx, &self.links, node, before, reason)
    }

    /// The node with this tag.
    pub fn node(&self, tag: NodeTag) -> Option<NodeId> {
        self.directory.node(tag).or_else(|| self.routes.tagged(tag))
    }
}
