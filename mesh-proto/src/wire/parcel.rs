//! Messages with their appendices, as a frame holds them.

use super::{Appendix, FrameError, Message};

/// A message and its appendix.
#[derive(Clone, Debug, PartialEq)]
pub struct Parcel {
    pub message: Message,
    pub appendix: Appendix,
}

impl<M: Into<Message>> From<M> for Parcel {
    fn from(message: M) -> Self {
        Self { message: message.into(), appendix: Appendix::default() }
    }
}

impl<M: Into<Message>, A: Into<Appendix>> From<(M, A)> for Parcel {
    fn from((message, appendix): (M, A)) -> Self {
        Self { message: message.into(), appendix: appendix.into() }
    }
}

/// A relay's hop can take a message past its 16-bit length. It then goes on without its appendix.
fn encode(message: &Message, appendix: &Appendix) -> Vec<u8> {
    let mut head = Vec::with_capacity(256);
    head.resize(3, 0);
    let (code, fields) = message.encode_body(head);
    let (own, mut bytes) = (fields.len(), appendix.encode(fields));
    if bytes.len() - 3 > u16::MAX.into() {
        bytes.truncate(own);
    }
    let [high, low] = ((bytes.len() - 3) as u16).to_be_bytes();
    bytes[..3].copy_from_slice(&[code, high, low]);
    bytes
}

impl Parcel {
    pub fn encode(&self) -> Vec<u8> {
        encode(&self.message, &self.appendix)
    }

    /// The messages of known types in `bytes`. One bad message spoils them all.
    pub fn decode_all(mut bytes: &[u8]) -> Result<Vec<Self>, FrameError> {
        let mut parcels = Vec::new();
        while !bytes.is_empty() {
            let (&[code, high, low], rest) =
                bytes.split_first_chunk().ok_or(FrameError::Malformed)?;
            let length = usize::from(u16::from_be_bytes([high, low]));
            let (body, rest) = rest.split_at_checked(length).ok_or(FrameError::Malformed)?;
            let known = Message::decode_body(code, body).map_err(|_| FrameError::Malformed)?;
            parcels.extend(
                known.map(|(message, more)| Self { message, appendix: Appendix::decode(more) }),
            );
            bytes = rest;
        }
        let valid = parcels.iter().all(|parcel| parcel.message.is_valid());
        valid.then_some(parcels).ok_or(FrameError::Malformed)
    }
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        encode(self, &Appendix::default())
    }

    /// As [`Parcel::decode_all`], without the appendices.
    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, FrameError> {
        Ok(Parcel::decode_all(bytes)?.into_iter().map(|parcel| parcel.message).collect())
    }
}
