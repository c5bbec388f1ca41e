//! A hash map that starts small, and gains a second, full-sized one when it fills.
//!
//! The program looks in the first and then in the second, so growing moves no entry and loses no
//! packet or count. Version 0.1.0 made its maps full-sized, and those never need a second.

use std::io;
use std::path::PathBuf;

use aya::maps::{ArrayOfMaps, HashMap, IterableMap, Map, MapData, MapError};
use aya::{Ebpf, Pod};
use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_HASH, BPF_MAP_TYPE_LRU_HASH};

use super::load::{NO_EXIST, os_error, retrying, take_map};
use super::pins::Pins;
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

/// `BPF_F_NO_PREALLOC`, which every such map has but for an LRU one.
const NO_PREALLOC: u32 = 1;

type Tier<K, V> = HashMap<MapData, K, V>;

pub struct Tiered<K: Pod, V: Pod> {
    first: Tier<K, V>,
    /// The last insertion into the first was refused, and nothing has left it since.
    is_first_full: bool,
    second: Option<Tier<K, V>>,
    /// Where the program finds the second.
    slot: ArrayOfMaps<MapData, Tier<K, V>>,
    /// Reading the second back from its slot would take CAP_SYS_ADMIN.
    pin: Option<PathBuf>,
    limit: usize,
}

impl<K: Pod, V: Pod> Tiered<K, V> {
    pub fn adopt(
        ebpf: &mut Ebpf,
        pins: Option<&Pins>,
        name: &str,
        limit: usize,
    ) -> Result<Self, ForwardError> {
        let mut tiered = Self {
            first: take_map(ebpf, name)?,
            is_first_full: false,
            second: None,
            slot: take_map(ebpf, &format!("more_{name}"))?,
            pin: pins.map(|pins| pins.path_of(&format!("second_{name}"))),
            limit,
        };
        tiered
            .find_second()
            .map_err(cannot(format_args!("use the eBPF map second_{name}")))?;
        Ok(tiered)
    }

    /// For one that an earlier agent, or another thread, has made. That agent may have died before it
    /// filled the slot.
    fn find_second(&mut self) -> Result<(), MapError> {
        match self
            .pin
            .as_ref()
            .filter(|pin| self.second.is_none() && pin.exists())
        {
            Some(pin) => self.take_second(MapData::from_pin(pin)?),
            None => Ok(()),
        }
    }

    fn take_second(&mut self, data: MapData) -> Result<(), MapError> {
        let second = Tier::try_from(Map::from_map_data(data)?)?;
        self.slot.set(0, &second, 0)?;
        self.second = Some(second);
        Ok(())
    }

    /// How many entries it holds before it must grow, unless it has.
    pub fn first_size(&self) -> Option<usize> {
        let size = self.first.map().info().ok()?.max_entries() as usize;
        Some(size).filter(|size| self.second.is_none() && *size < self.limit)
    }

    pub fn grow(&mut self) -> Result<(), MapError> {
        let is_lru = self.first.map().info()?.map_type()? == aya::maps::MapType::LruHash;
        let (kind, flags) = if is_lru {
            (BPF_MAP_TYPE_LRU_HASH, 0)
        } else {
            (BPF_MAP_TYPE_HASH, NO_PREALLOC)
        };
        let [key, value, limit] =
            [size_of::<K>(), size_of::<V>(), self.limit].map(|size| size as u32);
        let shape = aya_obj::Map::new_from_params(kind as u32, key, value, limit, flags);
        let data = MapData::create(shape, "second", None)?;
        if let Some(pin) = &self.pin {
            data.pin(pin)
                .map_err(|error| MapError::PinError { name: None, error })?;
        }
        self.take_second(data)
    }

    /// A key that is there already is refused, or else stored twice, which `remove` allows for.
    pub fn insert(&mut self, key: K, value: V) -> Result<(), MapError> {
        if !self.is_first_full {
            match retrying(|| self.first.insert(key, value, NO_EXIST)) {
                Err(error) if os_error(&error) == Some(io::ErrorKind::ArgumentListTooLong) => {}
                outcome => return outcome,
            }
        }
        self.find_second()?;
        if self.second.is_none() {
            self.grow()?;
        }
        self.is_first_full = true;
        let mut second = self.second.iter_mut();
        second.try_for_each(|second| retrying(|| second.insert(key, value, NO_EXIST)))
    }

    /// The only failure is a key that is not there.
    pub fn remove(&mut self, key: &K) {
        self.is_first_full &= self.first.remove(key).is_err();
        if let Some(second) = &mut self.second {
            let _ = second.remove(key);
        }
    }

    fn tiers(&self) -> impl Iterator<Item = &Tier<K, V>> {
        [&self.first].into_iter().chain(&self.second)
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.tiers().find_map(|tier| tier.get(key, 0).ok())
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V), MapError>> {
        self.tiers().flat_map(Tier::iter)
    }

    pub fn keys(&self) -> impl Iterator<Item = Result<K, MapError>> {
        self.tiers().flat_map(Tier::keys)
    }
}
