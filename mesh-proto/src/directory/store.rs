//! The sheets of every node, this one's included, and their sums.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use mesh_common::NodeTag;

use crate::wire::{ItemKind, Items, Sheet, Vouch};
use crate::{NodeId, Time};

/// The sheet with a node's name and addresses, and that with its neighbours.
pub(super) const FIRST: u8 = 0;
pub(super) const NEIGHBORS: u8 = 1;
const MAX_RECORDS: usize = 16_384;
/// Room for the largest mesh and its prefixes, several times over.
const MAX_BYTES: usize = 16 << 20;

/// Names a sheet.
pub(super) type Key = (NodeTag, u8);

pub(super) struct Held {
    pub index: u8,
    pub sequence: u64,
    pub items: Items,
    hash: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Life {
    Vouched,
    /// It counts until then, unless somebody vouches for it.
    Doubted(Time),
    /// It has not counted since then. It is kept a while, so that a stray copy does not revive it.
    Dormant(Time),
}

pub(super) struct Record {
    pub node: NodeId,
    sheets: Vec<Held>,
    pub neighbors: Box<[Vouch]>,
    life: Life,
}

#[derive(Default)]
pub(super) struct Store {
    records: BTreeMap<NodeTag, Record>,
    /// Of the sheets that count: their hashes, exclusive-ored, and their number.
    sum: u64,
    sheets: usize,
    bytes: usize,
}

/// How a sheet compares with the one that is held.
pub(super) enum Put {
    /// It has taken the place of these items.
    Newer(Items),
    Same,
    Older,
    NoRoom,
}

/// The prefixes that a sheet lists, each with whether it is imported.
pub(super) fn prefixes(items: &Items) -> impl Iterator<Item = (IpNet, bool)> + use<> {
    let addresses = items.get::<Vec<IpAddr>>(ItemKind::ADDRESSES).unwrap_or_default();
    let networks = |kind| items.get::<Vec<IpNet>>(kind).into_iter().flatten().map(|it| it.trunc());
    let configured = addresses.into_iter().map(IpNet::from).chain(networks(ItemKind::ANNOUNCED));
    configured.map(|it| (it, false)).chain(networks(ItemKind::IMPORTED).map(|it| (it, true)))
}

fn hash(sheet: &Sheet) -> u64 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&sheet.node.tag().0.to_be_bytes()).update(&[sheet.index]);
    let hash =
        hasher.update(&sheet.sequence.to_be_bytes()).update(sheet.items.as_bytes()).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

/// The bin of a summary that a sheet belongs in.
fn bin((tag, index): Key, bins: usize) -> usize {
    let mixed = tag.0.wrapping_add(u32::from(index) << 24).wrapping_mul(0x9E37_79B1);
    ((u64::from(mixed) * bins as u64) >> 32) as usize
}

impl Record {
    pub fn life(&self) -> Life {
        self.life
    }

    pub fn counts(&self) -> bool {
        !matches!(self.life, Life::Dormant(_))
    }

    pub fn sheet(&self, index: u8) -> Option<&Held> {
        self.sheets.iter().find(|held| held.index == index)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.sheets.iter().map(|held| (self.node.tag(), held.index))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = (IpNet, bool)> {
        self.sheets.iter().flat_map(|held| prefixes(&held.items))
    }

    /// An item of the first sheet.
    pub fn says<T: serde::de::DeserializeOwned>(&self, kind: ItemKind) -> Option<T> {
        self.sheet(FIRST)?.items.get(kind)
    }
}

impl Store {
    pub fn get(&self, tag: NodeTag) -> Option<&Record> {
        self.records.get(&tag)
    }

    /// The record, if it counts.
    pub fn live(&self, tag: NodeTag) -> Option<&Record> {
        self.get(tag).filter(|record| record.counts())
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeTag, &Record)> {
        self.records.iter().map(|(tag, record)| (*tag, record))
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn sheet(&self, (tag, index): Key) -> Option<Sheet> {
        let record = self.get(tag)?;
        let held = record.sheet(index)?;
        Some(Sheet { node: record.node, index, sequence: held.sequence, items: held.items.clone() })
    }

    /// Keeps `sheet` if it is the newer. A record that it begins has this `life`.
    pub fn put(&mut self, sheet: Sheet, life: Life) -> Put {
        let (tag, node) = (sheet.node.tag(), sheet.node);
        let known = self.get(tag);
        let held = known.and_then(|record| record.sheet(sheet.index));
        let new = (sheet.sequence, sheet.items.as_bytes());
        match held.map(|held| new.cmp(&(held.sequence, held.items.as_bytes()))) {
            Some(std::cmp::Ordering::Less) => return Put::Older,
            Some(std::cmp::Ordering::Equal) => return Put::Same,
            _ => {}
        }
        let bytes = self.bytes + size_of::<Held>() + new.1.len() - held.map_or(0, Held::size);
        if bytes > MAX_BYTES || known.map_or(self.len() >= MAX_RECORDS, |it| it.node != node) {
            return Put::NoRoom;
        }
        self.bytes = bytes;
        let record = self.records.entry(tag);
        let record =
            record.or_insert(Record { node, sheets: Vec::new(), neighbors: [].into(), life });
        if sheet.index == NEIGHBORS {
            record.neighbors = sheet.items.get(ItemKind::NEIGHBORS).unwrap_or_default();
        }
        let place = record.sheets.iter().position(|held| held.index == sheet.index);
        let old = place.map(|place| record.sheets.swap_remove(place));
        let (hash, Sheet { index, sequence, items, .. }) = (hash(&sheet), sheet);
        record.sheets.reserve_exact(1);
        record.sheets.push(Held { index, sequence, items, hash });
        if record.counts() {
            self.sum ^= hash ^ old.as_ref().map_or(0, |old| old.hash);
            self.sheets += usize::from(old.is_none());
        }
        Put::Newer(old.map(|old| old.items).unwrap_or_default())
    }

    pub fn set_life(&mut self, tag: NodeTag, life: Life) {
        let Some(record) = self.records.get_mut(&tag) else { return };
        let counted = record.counts();
        record.life = life;
        if counted != record.counts() {
            self.sum = record.sheets.iter().fold(self.sum, |sum, held| sum ^ held.hash);
            match counted {
                true => self.sheets -= record.sheets.len(),
                false => self.sheets += record.sheets.len(),
            }
        }
    }

    /// Drops the records that have been dormant since before `time`.
    pub fn purge(&mut self, time: Time) {
        let old = |_: &_, it: &mut Record| matches!(it.life, Life::Dormant(since) if since < time);
        for (_, record) in self.records.extract_if(.., old) {
            self.bytes -= record.sheets.iter().map(Held::size).sum::<usize>();
        }
    }

    pub fn digest(&self) -> [u8; 4] {
        ((self.sum >> 32) as u32).to_be_bytes()
    }

    /// The number of sheets that count.
    pub fn sheets(&self) -> usize {
        self.sheets
    }

    fn hashes(&self) -> impl Iterator<Item = (Key, u64)> {
        let live = self.iter().filter(|(_, record)| record.counts());
        live.flat_map(|(tag, it)| it.sheets.iter().map(move |held| ((tag, held.index), held.hash)))
    }

    pub fn sums(&self, bins: usize, shift: u8) -> Vec<[u8; 2]> {
        let mut sums = vec![0; bins];
        for (key, hash) in self.hashes() {
            sums[bin(key, bins)] ^= hash.rotate_right(shift.into()) as u16;
        }
        sums.into_iter().map(u16::to_be_bytes).collect()
    }

    /// The sheets in the bins whose sums are not `theirs`.
    pub fn differing(&self, theirs: &[[u8; 2]], shift: u8) -> impl Iterator<Item = Key> {
        let ours = self.sums(theirs.len(), shift);
        let keys = self.hashes().map(|(key, _)| key);
        keys.filter(move |key| ours[bin(*key, ours.len())] != theirs[bin(*key, ours.len())])
    }
}

impl Held {
    fn size(&self) -> usize {
        size_of::<Self>() + self.items.as_bytes().len()
    }
}
