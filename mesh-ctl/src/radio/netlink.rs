//! Requests to nl80211, whose answers are decoded one attribute at a time.
//!
//! wl-nl80211 can decode a whole answer, but loses all of it to one attribute that it gets wrong,
//! as it does the link metric of every 802.11s station.

use std::io;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, StreamExt};
use genetlink::GenetlinkError;
use netlink_packet_core::{
    DecodeError, Emitable, NLA_HEADER_SIZE, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload, NlaBuffer, NlasIterator, Parseable, ParseableParametrized,
};
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use wl_nl80211::{Nl80211Attr, Nl80211Command, Nl80211Handle, Nl80211Message};

/// A connection to nl80211. It must be used on the runtime that opened it.
pub struct Netlink(Box<dyn Transport>);

/// What answers requests: the kernel, or a test.
pub trait Transport {
    fn exchange<'a>(
        &'a mut self,
        command: Nl80211Command,
        attributes: &'a [Nl80211Attr],
        flags: u16,
    ) -> LocalBoxFuture<'a, Result<Vec<Message>>>;

    fn forget_family(&self) -> LocalBoxFuture<'_, ()>;
}

/// One message, with its attributes still encoded.
#[derive(Debug)]
pub struct Message {
    command: u8,
    attributes: Vec<u8>,
}

/// Encoded attributes.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl Netlink {
    pub fn open() -> Result<Self> {
        let (connection, handle, _) = wl_nl80211::new_connection()?;
        tokio::spawn(connection);
        Ok(Self::over(handle))
    }

    pub fn over(transport: impl Transport + 'static) -> Self {
        Self(Box::new(transport))
    }

    /// Looks nl80211 up again at the next request. Its number changes when its module is reloaded.
    pub async fn forget_family(&self) {
        self.0.forget_family().await;
    }

    /// Sends a command that is answered by one message.
    pub async fn get(&mut self, command: Nl80211Command, about: &[Nl80211Attr]) -> Result<Message> {
        let mut answers = self.request(command, about, 0).await?;
        answers.pop().ok_or_else(|| anyhow::anyhow!("nl80211 did not answer {command:?}"))
    }

    pub async fn dump(&mut self, command: Nl80211Command, index: u32) -> Result<Vec<Message>> {
        self.request(command, &[Nl80211Attr::IfIndex(index)], NLM_F_DUMP).await
    }

    pub async fn request(
        &mut self,
        command: Nl80211Command,
        attributes: &[Nl80211Attr],
        flags: u16,
    ) -> Result<Vec<Message>> {
        self.0.exchange(command, attributes, flags).await
    }
}

impl Transport for Nl80211Handle {
    fn exchange<'a>(
        &'a mut self,
        command: Nl80211Command,
        attributes: &'a [Nl80211Attr],
        flags: u16,
    ) -> LocalBoxFuture<'a, Result<Vec<Message>>> {
        let mut request =
            NetlinkMessage::from(GenlMessage::from_payload(Message::new(command, attributes)));
        request.header.flags = NLM_F_REQUEST | flags;
        Box::pin(async move {
            let mut answers = self.handle.request(request).await?;
            let mut messages = Vec::new();
            while let Some(answer) = answers.next().await {
                match answer?.payload {
                    NetlinkPayload::InnerMessage(message) => messages.push(message.payload),
                    NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io())?,
                    _ => {}
                }
            }
            Ok(messages)
        })
    }

    fn forget_family(&self) -> LocalBoxFuture<'_, ()> {
        self.handle.clear_family_cache().boxed_local()
    }
}

/// Whether a request failed because the kernel has no nl80211, or the interface is not wireless.
pub fn means_no_radio(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(GenetlinkError::NetlinkError(lookup)) => lookup.raw_os_error() == Some(libc::ENOENT),
        _ => error.downcast_ref().and_then(io::Error::raw_os_error) == Some(libc::ENODEV),
    }
}

pub fn encode(attributes: impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; attributes.buffer_len()];
    attributes.emit(&mut bytes);
    bytes
}

impl Message {
    pub fn new(command: Nl80211Command, attributes: &[Nl80211Attr]) -> Self {
        Self { command: command.into(), attributes: encode(attributes) }
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(&self.attributes)
    }
}

impl<'a> Attributes<'a> {
    fn iter(self) -> impl Iterator<Item = NlaBuffer<&'a [u8]>> {
        NlasIterator::new(self.0).map_while(Result::ok)
    }

    /// Those that can be decoded as a `T`.
    pub fn decode<T: for<'b> Parseable<NlaBuffer<&'b [u8]>>>(self) -> impl Iterator<Item = T> {
        self.iter().filter_map(|attribute| T::parse(&attribute).ok())
    }

    /// The attributes inside the one of this kind.
    pub fn nested(self, kind: u16) -> Option<Self> {
        let found = self.iter().find(|attribute| attribute.kind() == kind)?;
        let end = found.length().into();
        found.into_inner().get(NLA_HEADER_SIZE..end).map(Self)
    }

    /// The value of the one of this kind, if it has the size `N`.
    pub fn value<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.nested(kind)?.0.try_into().ok()
    }
}

impl GenlFamily for Message {
    fn family_name() -> &'static str {
        Nl80211Message::family_name()
    }

    fn command(&self) -> u8 {
        self.command
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Message {
    fn buffer_len(&self) -> usize {
        self.attributes.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.attributes.len()].copy_from_slice(&self.attributes);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Message {
    fn parse_with_param(bytes: &[u8], header: GenlHeader) -> Result<Self, DecodeError> {
        Ok(Self { command: header.cmd, attributes: bytes.to_vec() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_definite_answer_means_no_radio() {
        let request = |code| anyhow::Error::from(io::Error::from_raw_os_error(code));
        let lookup = |code| GenetlinkError::NetlinkError(io::Error::from_raw_os_error(code)).into();
        assert!(means_no_radio(&request(libc::ENODEV)) && means_no_radio(&lookup(libc::ENOENT)));
        for code in [libc::ENOBUFS, libc::ENOMEM, libc::EBUSY] {
            assert!(!means_no_radio(&request(code)) && !means_no_radio(&lookup(code)));
        }
    }

    #[tokio::test]
    async fn kernel_says_definitely_that_the_loopback_is_no_radio() {
        let error = Netlink::open().unwrap().setup(mesh_proto::PortId(1)).await.err().unwrap();
        assert!(means_no_radio(&error), "{error:?}");
    }
}
