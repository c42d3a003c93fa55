//! The data-plane frames that a node builds itself: echoes and samples.

use mesh_common::header::{DataHeader, Kind, header_len};
use mesh_common::{Dbm, LinkLabel, NodeTag};
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, IntoBytes};

use super::Links;
use super::auth::ETHERNET_HEADER;
use crate::NodeId;
use crate::context::Context;
use crate::event::Counter;
use crate::io::{Command, Plane, Transmit};

/// An echo's payload. Only its sender reads it, so it is no part of the wire format.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Probe {
    Echo { link: LinkLabel, nonce: u32 },
    Mtu { link: LinkLabel },
    Trace { request: u64, hop: usize, round: usize },
    Gateway { node: NodeId, sent_us: i64 },
}

impl Links {
    /// A frame along `labels`, of which the first is our own.
    fn frame(
        &self,
        ctx: &Context,
        kind: Kind,
        labels: &[LinkLabel],
        to: NodeTag,
        threshold: Dbm,
    ) -> Option<Transmit> {
        let (first, rest) = labels.split_first()?;
        let link = self.table.get(*first)?;
        let mut header =
            DataHeader::new(kind, labels.len() as u8, link.peer_label(), ctx.id.tag(), to);
        header.threshold = threshold.0;
        let mut payload = header.as_bytes().to_vec();
        payload.extend(rest.iter().flat_map(|label| label.0.to_be_bytes()));
        payload.resize(header_len(labels.len()), 0);
        Some(Transmit { port: link.port, to: link.mac, plane: Plane::Data, payload })
    }

    /// Sends an echo along `labels`, which must lead back here, padded to `size` bytes.
    pub fn send_probe(
        &mut self,
        ctx: &mut Context,
        labels: &[LinkLabel],
        probe: &Probe,
        size: usize,
    ) {
        let frame = self.frame(ctx, Kind::Echo, labels, ctx.id.tag(), Dbm::NO_THRESHOLD);
        let (Some(mut frame), Ok(body)) = (frame, postcard::to_stdvec(probe)) else { return };
        frame.payload.extend(body);
        frame.payload.resize(size.max(frame.payload.len()), 0);
        ctx.count(Counter::EchoesSent);
        self.send_data(ctx, frame);
    }

    /// Sends an empty packet along a route, so that trouble on it is heard of before traffic meets it.
    pub fn send_sample(
        &mut self,
        ctx: &mut Context,
        labels: &[LinkLabel],
        to: NodeTag,
        threshold: Dbm,
    ) {
        if let Some(frame) = self.frame(ctx, Kind::Sample, labels, to, threshold) {
            self.send_data(ctx, frame);
        }
    }

    fn send_data(&mut self, ctx: &mut Context, frame: Transmit) {
        ctx.add(Counter::EchoBytesSent, ETHERNET_HEADER + frame.payload.len());
        ctx.command(Command::Transmit(frame));
    }

    /// Takes an echo that has come home. Returns its payload if another layer sent it.
    pub fn handle_probe(&mut self, ctx: &mut Context, frame: &[u8]) -> Option<Probe> {
        let (header, _) = DataHeader::ref_from_prefix(frame).ok()?;
        if !header.is(Kind::Echo) || header.source.get() != ctx.id.tag().0 {
            return None;
        }
        match postcard::from_bytes(frame.get(header.total_len()..)?).ok()? {
            Probe::Echo { link, nonce } => self.echo_returned(ctx, link, nonce),
            Probe::Mtu { link } => {
                self.mtu_probe_returned(ctx, link, frame.len().try_into().unwrap_or(u16::MAX));
            }
            other => return Some(other),
        }
        None
    }
}
