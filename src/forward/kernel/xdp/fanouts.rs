//! The device maps that XDP sends copies through.
//!
//! Each link has a small number, its *outlet*. A *fan-out* is a number of copies for each outlet, and
//! has a device map that lists its links so often. It depends on no table, so it outlasts every change
//! of a BIFT or a tree. Adding one takes the kernel milliseconds. Meanwhile a *stand-in* that lists
//! every link serves, and the program drops the spare clones.

use std::collections::{BTreeMap, VecDeque};
use std::iter::repeat_n;

use aya::Ebpf;
use aya::maps::{DevMap, HashMap, HashOfMaps, Map, MapData};
use aya::programs::ProgramFd;
use aya_obj::generated::{bpf_devmap_val, bpf_map_type::BPF_MAP_TYPE_DEVMAP};
use tracing::warn;

use crate::forward::kernel::layout::{FANOUT_PLANES, FANOUTS, FanoutKey, OUTLETS};
use crate::forward::kernel::load::{share_program, take_map};
use crate::model::tables::ForwardError;

/// With more clones than this for each packet, tc is the better stand-in.
const LARGEST_STAND_IN: usize = 128;

pub struct Fanouts {
    /// By ifindex.
    outlets: BTreeMap<u32, u8>,
    /// The oldest first.
    built: VecDeque<FanoutKey>,
    lone_copies: DevMap<MapData>,
    device_maps: HashOfMaps<MapData, FanoutKey, DevMap<MapData>>,
    asked: HashMap<MapData, FanoutKey, u8>,
    finish_copy: ProgramFd,
}

fn copies_on(outlet: u8, key: &FanoutKey) -> usize {
    let planes = key.planes.iter().enumerate();
    planes
        .map(|(power, plane)| (*plane as usize >> outlet & 1) << power)
        .sum()
}

impl Fanouts {
    pub fn new(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        Ok(Self {
            outlets: BTreeMap::new(),
            built: VecDeque::new(),
            lone_copies: take_map(ebpf, "outlets")?,
            device_maps: take_map(ebpf, "fanouts")?,
            asked: take_map(ebpf, "asked")?,
            finish_copy: share_program(ebpf, "finish_copy")?,
        })
    }

    pub fn outlet_of(&self, ifindex: u32) -> Option<u8> {
        self.outlets.get(&ifindex).copied()
    }

    /// No copy may still be on its way there.
    pub fn remove_link(&mut self, ifindex: u32) {
        self.outlets.remove(&ifindex);
    }

    /// Says whether the link is new, and has got an outlet.
    pub fn add_link(&mut self, ifindex: u32) -> bool {
        if self.outlets.contains_key(&ifindex) {
            return false;
        }
        let users = |outlet: &u8| {
            let built = self.built.iter();
            built.filter(|key| copies_on(*outlet, key) > 0).count()
        };
        let free = (0..OUTLETS).filter(|outlet| !self.outlets.values().any(|it| it == outlet));
        let Some(outlet) = free.min_by_key(users) else {
            return false;
        };
        self.built
            .retain(|key| copies_on(outlet, key) == 0 || self.device_maps.remove(key).is_err());
        let program = Some(&self.finish_copy);
        let is_added = self.lone_copies.set(outlet.into(), ifindex, program, 0);
        is_added.is_ok() && self.outlets.insert(ifindex, outlet).is_none()
    }

    /// The kernel returns from each only when every frame that any program had in hand has left.
    pub fn renew_stand_ins(&mut self) {
        for highest in 0..FANOUT_PLANES {
            let planes = std::array::from_fn(|plane| if plane <= highest { !0 } else { 0 });
            let (key, each) = (FanoutKey { planes }, (2 << highest) - 1);
            let is_small = each * self.outlets.len() <= LARGEST_STAND_IN;
            if !is_small || self.build(key).is_err() {
                let _ = self.device_maps.remove(&key);
            }
        }
    }

    /// For a fan-out that the program has asked for. It asks again for one that has had to give way.
    pub fn learn(&mut self, key: FanoutKey) {
        if self.built.len() == FANOUTS
            && let Some(oldest) = self.built.pop_front()
        {
            let _ = self.device_maps.remove(&oldest);
        }
        let is_known = |outlet| self.outlets.values().any(|it| *it == outlet);
        if (0..OUTLETS).all(|outlet| copies_on(outlet, &key) == 0 || is_known(outlet)) {
            if let Err(error) = self.build(key) {
                return warn!("XDP cannot have a map for a set of links: {error:#}");
            }
            self.built.push_back(key);
        }
        let _ = self.asked.remove(&key);
    }

    fn build(&mut self, key: FanoutKey) -> anyhow::Result<()> {
        let outlets = self.outlets.iter();
        let links =
            Vec::from_iter(outlets.flat_map(|(&link, &at)| repeat_n(link, copies_on(at, &key))));
        let value_size = size_of::<bpf_devmap_val>() as u32;
        let (kind, entries) = (BPF_MAP_TYPE_DEVMAP as u32, links.len() as u32);
        let shape = aya_obj::Map::new_from_params(kind, 4, value_size, entries, 0);
        let mut devices = DevMap::try_from(Map::DevMap(MapData::create(shape, "devices", None)?))?;
        for (index, link) in (0..).zip(links) {
            devices.set(index, link, Some(&self.finish_copy), 0)?;
        }
        Ok(self.device_maps.insert(key, &devices, 0)?)
    }
}
