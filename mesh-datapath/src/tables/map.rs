//! aya's maps, with plain keys and values and with refusals counted.

use std::collections::BTreeSet;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::lpm_trie::Key;
use aya::maps::{self, IterableMap, Map, MapData, MapError, PerCpuValues};
use ipnet::IpNet;
use mesh_common::maps::{Address, Masked, PrefixKey};

use crate::sys::{self, Batch, Bucket, Bytes, Plain};

/// How full a map is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapFill {
    pub name: &'static str,
    pub used: usize,
    pub capacity: usize,
    /// Writes that were refused since the daemon started.
    pub refused: u64,
}

pub fn take<M: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<M> {
    let map = ebpf.take_map(&name.to_uppercase()).with_context(|| format!("no map {name}"))?;
    M::try_from(map).with_context(|| format!("map {name}"))
}

/// aya takes a pinned map's sizes from the object, so the kernel has to be asked for the real ones.
fn check_sizes<K, V>(name: &str, map: &MapData) -> Result<()> {
    let info = map.info()?;
    let sizes = (info.key_size() as usize, info.value_size() as usize);
    ensure!(sizes == (size_of::<K>(), size_of::<V>()), "the {name} map is of another shape");
    Ok(())
}

/// What is kept of a map that can fill up.
struct Room {
    name: &'static str,
    capacity: usize,
    refused: u64,
}

impl Room {
    fn of(name: &'static str, map: &MapData) -> Result<Self> {
        Ok(Self { name, capacity: map.info()?.max_entries() as usize, refused: 0 })
    }

    fn note(&mut self, written: Result<(), MapError>) -> Result<()> {
        self.refused += u64::from(written.is_err());
        let Self { name, capacity, .. } = self;
        written.with_context(|| format!("the {name} map, of {capacity} entries, took no more"))
    }

    fn fill(&self, used: usize) -> MapFill {
        MapFill { name: self.name, used, capacity: self.capacity, refused: self.refused }
    }
}

pub struct Array<V: Bytes>(maps::Array<MapData, Plain<V>>);

impl<V: Bytes> Array<V> {
    pub fn take(ebpf: &mut Ebpf, name: &str) -> Result<Self> {
        let this = Self(take(ebpf, name)?);
        check_sizes::<u32, V>(name, this.0.map()).map(|()| this)
    }

    pub fn get(&self, index: u32) -> Result<V> {
        Ok(self.0.get(&index, 0)?.0)
    }

    pub fn set(&mut self, index: u32, value: V) -> Result<()> {
        Ok(self.0.set(index, Plain(value), 0)?)
    }
}

/// An array with a value for each CPU.
pub struct Counters<V: Bytes>(maps::PerCpuArray<MapData, Plain<V>>);

impl<V: Bytes> Counters<V> {
    pub fn take(ebpf: &mut Ebpf, name: &str) -> Result<Self> {
        let this = Self(take(ebpf, name)?);
        check_sizes::<u32, V>(name, this.0.map()).map(|()| this)
    }

    pub fn get(&self, index: u32) -> Result<Vec<V>> {
        Ok(self.0.get(&index, 0)?.iter().map(|value| value.0).collect())
    }

    pub fn clear(&mut self, index: u32) -> Result<()> {
        let zeros = vec![Plain(V::new_zeroed()); self.get(index)?.len()];
        Ok(self.0.set(index, PerCpuValues::try_from(zeros)?, 0)?)
    }
}

pub struct Hash<K: Bytes, V: Bytes> {
    map: maps::HashMap<MapData, Plain<K>, Plain<V>>,
    room: Room,
}

impl<K: Bytes, V: Bytes> Hash<K, V> {
    /// The entries read in one system call.
    const BATCH: u32 = 512;

    pub fn take(ebpf: &mut Ebpf, name: &'static str) -> Result<Self> {
        Self::new(take(ebpf, name)?, name)
    }

    pub fn new(
        map: maps::HashMap<MapData, Plain<K>, Plain<V>>,
        name: &'static str,
    ) -> Result<Self> {
        check_sizes::<K, V>(name, map.map())?;
        Ok(Self { room: Room::of(name, map.map())?, map })
    }

    /// Another handle to the same map.
    pub fn try_clone(&self) -> Result<Self> {
        let data = MapData::from_fd(self.map.map().fd().as_fd().try_clone_to_owned()?)?;
        Self::new(Map::HashMap(data).try_into()?, self.room.name)
    }

    pub fn capacity(&self) -> usize {
        self.room.capacity
    }

    pub fn get(&self, key: K) -> Option<V> {
        self.map.get(&Plain(key), 0).ok().map(|value| value.0)
    }

    pub fn set(&mut self, key: K, value: V) -> Result<()> {
        self.room.note(self.map.insert(Plain(key), Plain(value), 0))
    }

    /// For an entry that has another place to go, so that a refusal is no fault.
    pub fn offer(&mut self, key: K, value: V) -> bool {
        self.map.insert(Plain(key), Plain(value), 0).is_ok()
    }

    /// Removal can fail only for a key that is not there.
    pub fn remove(&mut self, key: K) {
        let _ = self.map.remove(&Plain(key));
    }

    pub fn batch(&self, from: Bucket) -> Result<Batch<K, V>> {
        Ok(sys::read_batch(&self.map, from, Self::BATCH)?)
    }

    fn for_each_batch(&self, mut visit: impl FnMut(Vec<(K, V)>)) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let batch = self.batch(from)?;
            visit(batch.entries);
            next = batch.next;
        }
        Ok(())
    }

    pub fn entries(&self) -> Result<Vec<(K, V)>> {
        let mut all = Vec::new();
        self.for_each_batch(|entries| all.extend(entries))?;
        Ok(all)
    }

    pub fn fill(&self) -> Result<MapFill> {
        let mut used = 0;
        self.for_each_batch(|entries| used += entries.len())?;
        Ok(self.fill_of(used))
    }

    /// For a caller that has counted the entries itself.
    pub fn fill_of(&self, used: usize) -> MapFill {
        self.room.fill(used)
    }
}

/// A longest-prefix map over both families.
pub struct Trie<V: Bytes> {
    map: maps::LpmTrie<MapData, Plain<PrefixKey>, Plain<V>>,
    room: Room,
    /// The kernel would take a call for each to count them.
    keys: BTreeSet<IpNet>,
}

impl<V: Bytes> Trie<V> {
    pub fn take(ebpf: &mut Ebpf, name: &'static str) -> Result<Self> {
        Self::new(take(ebpf, name)?, name)
    }

    pub fn new(
        map: maps::LpmTrie<MapData, Plain<PrefixKey>, Plain<V>>,
        name: &'static str,
    ) -> Result<Self> {
        check_sizes::<Key<Plain<PrefixKey>>, V>(name, map.map())?;
        let mut trie = Self { room: Room::of(name, map.map())?, map, keys: BTreeSet::new() };
        trie.keys = trie.entries()?.into_iter().map(|(prefix, _)| prefix).collect();
        Ok(trie)
    }

    pub fn has(&self, prefix: IpNet) -> bool {
        self.keys.contains(&prefix.trunc())
    }

    pub fn set(&mut self, prefix: IpNet, value: V) -> Result<()> {
        self.room.note(self.map.insert(&trie_key(prefix), Plain(value), 0))?;
        self.keys.insert(prefix.trunc());
        Ok(())
    }

    pub fn remove(&mut self, prefix: IpNet) {
        if self.keys.remove(&prefix.trunc()) {
            // It can fail only for a key that is not there.
            let _ = self.map.remove(&trie_key(prefix));
        }
    }

    pub fn entries(&self) -> Result<Vec<(IpNet, V)>> {
        let entry = |entry: Result<(Key<Plain<PrefixKey>>, Plain<V>), MapError>| {
            let (key, value) = entry?;
            Ok((prefix(key.data().0.address, PrefixKey::BITS - key.prefix_len())?, value.0))
        };
        self.map.iter().map(entry).collect()
    }

    pub fn fill(&self) -> MapFill {
        self.room.fill(self.keys.len())
    }
}

fn host_bits(prefix: IpNet) -> u32 {
    (prefix.max_prefix_len() - prefix.prefix_len()).into()
}

fn prefix(network: Address, host_bits: u32) -> Result<IpNet> {
    let host = IpNet::from(std::net::IpAddr::from(network));
    Ok(IpNet::new(host.addr(), host.max_prefix_len().saturating_sub(host_bits as u8))?)
}

fn trie_key(prefix: IpNet) -> Key<Plain<PrefixKey>> {
    let key = PrefixKey { ipv6: prefix.addr().is_ipv6().into(), address: prefix.network().into() };
    Key::new(PrefixKey::BITS - host_bits(prefix), Plain(key))
}

pub fn to_masked(prefix: IpNet) -> Masked {
    let mask = u128::MAX.checked_shl(host_bits(prefix)).unwrap_or(0);
    Masked { network: prefix.network().into(), mask: zerocopy::transmute!(mask.to_be_bytes()) }
}

pub fn from_masked(masked: Masked) -> Result<IpNet> {
    prefix(masked.network, masked.mask.0.iter().map(|word| word.count_zeros()).sum())
}
