//! The data-plane frames that a node builds itself: echoes and samples.

use mesh_common::header::{DataHeader, Kind, header_len};
use mesh_common::{Dbm, LinkLabel, NodeTag};
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, IntoBytes};

use crate::auth::ETHERNET_HEADER;
use crate::event::Counter;
use crate::io::{Command, Plane, Transmit};
use crate::{Node, NodeId, Time};

/// An echo's payload. Only its sender reads it, so it is no part of the wire format.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Probe {
    Echo { link: LinkLabel, nonce: u32 },
    Mtu { link: LinkLabel },
    Trace { request: u64, hop: usize, round: usize },
    Gateway { node: NodeId, sent_us: i64 },
}

impl Node {
    /// A frame along `labels`, of which the first is our own.
    fn frame(
        &self,
        kind: Kind,
        labels: &[LinkLabel],
        to: NodeTag,
        threshold: Dbm,
    ) -> Option<Transmit> {
        let (first, rest) = labels.split_first()?;
        let link = self.links.get(*first)?;
        let mut header =
            DataHeader::new(kind, labels.len() as u8, link.peer_label(), self.ctx.id.tag(), to);
        header.threshold = threshold.0;
        let mut payload = header.as_bytes().to_vec();
        payload.extend(rest.iter().flat_map(|label| label.0.to_be_bytes()));
        payload.resize(header_len(labels.len()), 0);
        Some(Transmit { port: link.port, to: link.mac, plane: Plane::Data, payload })
    }

    /// Sends an echo along `labels`, which must lead back here, padded to `size` bytes.
    pub(crate) fn send_probe(&mut self, labels: &[LinkLabel], probe: &Probe, size: usize) {
        let frame = self.frame(Kind::Echo, labels, self.ctx.id.tag(), Dbm::NO_THRESHOLD);
        let (Some(mut frame), Ok(body)) = (frame, postcard::to_stdvec(probe)) else { return };
        frame.payload.extend(body);
        frame.payload.resize(size.max(frame.payload.len()), 0);
        self.ctx.count(Counter::EchoesSent);
        self.send_data(frame);
    }

    /// Sends an empty packet along a route, so that trouble on it is heard of before traffic meets it.
    pub(crate) fn send_sample(&mut self, labels: &[LinkLabel], to: NodeTag, threshold: Dbm) {
        if let Some(frame) = self.frame(Kind::Sample, labels, to, threshold) {
            self.send_data(frame);
        }
    }

    fn send_data(&mut self, frame: Transmit) {
        self.ctx.add(Counter::EchoBytesSent, ETHERNET_HEADER + frame.payload.len());
        self.ctx.command(Command::Transmit(frame));
    }

    pub(crate) fn handle_probe(&mut self, frame: &[u8]) {
        let Ok((header, _)) = DataHeader::ref_from_prefix(frame) else { return };
        if !header.is(Kind::Echo) || header.source.get() != self.ctx.id.tag().0 {
            return;
        }
        match frame.get(header.total_len()..).map(postcard::from_bytes) {
            Some(Ok(Probe::Echo { link, nonce })) => self.echo_returned(link, nonce),
            Some(Ok(Probe::Mtu { link })) => {
                self.mtu_probe_returned(link, frame.len().try_into().unwrap_or(u16::MAX));
            }
            Some(Ok(Probe::Trace { request, hop, round })) => {
                self.trace_returned(request, hop, round)
            }
            Some(Ok(Probe::Gateway { node, sent_us })) => {
                self.sounding_returned(node, Time(sent_us))
            }
            _ => {}
        }
    }
}
