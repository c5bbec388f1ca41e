//! The fan-outs that the program has asked for, each built from its BIFT's own cells.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use aya::Ebpf;
use aya::maps::{ArrayOfMaps, DevMap, Map, MapData};
use aya::programs::{ProgramFd, Xdp};
use aya_obj::generated::{bpf_devmap_val, bpf_map_type::BPF_MAP_TYPE_DEVMAP};
use tracing::warn;
use zerocopy::FromBytes;

use crate::forward::error::cannot;
use crate::forward::kernel::cells::{self, LargeCells};
use crate::forward::kernel::layout::*;
use crate::forward::kernel::load::{NO_EXIST, retrying, take_map};
use crate::forward::kernel::pins::Pins;
use crate::model::tables::ForwardError;

/// Far longer than a frame takes from its arrival to its last copy.
const IN_FLIGHT: Duration = Duration::from_millis(100);

type KernelMap<K, V> = aya::maps::HashMap<MapData, K, V>;

pub struct Fanouts {
    cells: LargeCells,
    asked: KernelMap<FanoutKey, u8>,
    fanouts: KernelMap<FanoutKey, Fanout>,
    copies: KernelMap<CopyKey, BranchCell>,
    device_maps: ArrayOfMaps<MapData, DevMap<MapData>>,
    finish_copy: ProgramFd,
    /// The links that copies may leave by.
    outlets: BTreeSet<u32>,
    /// `None` for a fan-out that is left to tc.
    known: HashMap<FanoutKey, Option<Built>>,
    last_id: u32,
}

struct Built {
    fanout: Fanout,
    links: Vec<u32>,
}

impl Fanouts {
    pub fn new(ebpf: &mut Ebpf, pins: &Pins) -> Result<Self, ForwardError> {
        let program = ebpf
            .program("finish_copy")
            .and_then(|program| <&Xdp>::try_from(program).ok());
        let finish_copy = program
            .expect("it was loaded")
            .fd()
            .expect("it was loaded")
            .try_clone();
        Ok(Self {
            finish_copy: finish_copy.map_err(cannot("hold the XDP program"))?,
            cells: cells::large(ebpf, Some(pins))?,
            asked: take_map(ebpf, "asked")?,
            fanouts: take_map(ebpf, "fanouts")?,
            copies: take_map(ebpf, "copies")?,
            device_maps: take_map(ebpf, "device_maps")?,
            outlets: BTreeSet::new(),
            known: HashMap::new(),
            last_id: 0,
        })
    }

    /// When this returns, no copy is on its way to any other link.
    pub fn set_outlets(&mut self, outlets: BTreeSet<u32>) {
        let has_grown = !outlets.is_subset(&self.outlets);
        self.forget(|_, built| match built {
            Some(built) => !built.links.iter().all(|link| outlets.contains(link)),
            None => has_grown,
        });
        self.outlets = outlets;
    }

    pub fn forget_old_bifts(&mut self) {
        let mut gone = BTreeSet::from_iter(self.known.keys().map(|key| key.table));
        gone.retain(|&table| self.cell::<Page>(table, 0).is_none());
        self.forget(|key, _| gone.contains(&key.table));
    }

    pub fn learn(&mut self, key: FanoutKey) {
        if let Err(error) = self.cells.find_second() {
            warn!("XDP cannot read all the BIFTs, and leaves some to tc: {error}");
        }
        let built = self.branches(key).and_then(|branches| {
            let built = self.plan(&branches);
            match self.build(key, &built, branches) {
                Ok(()) => Some(built),
                Err(error) => {
                    warn!("a set of links is left to tc, since XDP cannot have it: {error:#}");
                    self.remove_copies(&built);
                    None
                }
            }
        });
        self.known.insert(key, built);
    }

    fn cell<T: FromBytes>(&self, table: u64, index: u32) -> Option<T> {
        let bytes = self.cells.get(&cells::key(table, index))?;
        T::read_from_prefix(&bytes).ok().map(|(cell, _)| cell)
    }

    /// By link. A copy knows its branch only by the link that it leaves by, so no two may share one.
    fn branches(&self, key: FanoutKey) -> Option<BTreeMap<u32, BranchCell>> {
        let pages = self.cell::<Page>(key.table, 0)?.pages;
        let mut branches = BTreeMap::new();
        for number in (0..u64::BITS).filter(|number| key.branches >> number & 1 == 1) {
            let branch: BranchCell = self.cell(key.table, pages + number)?;
            let is_plain =
                branch.action == ACTION_SEND && branch.tunnel == 0 && branch.scope == SCOPE_ALL;
            if !is_plain
                || !self.outlets.contains(&branch.ifindex)
                || branches.insert(branch.ifindex, branch).is_some()
            {
                return None;
            }
        }
        Some(branches)
    }

    fn built(&self) -> impl Iterator<Item = &Built> {
        self.known.values().flatten()
    }

    /// Fan-outs with the same links share a device map, for adding one takes the kernel milliseconds.
    fn plan(&mut self, branches: &BTreeMap<u32, BranchCell>) -> Built {
        let links = Vec::from_iter(branches.keys().copied());
        let devices = match self.built().find(|built| built.links == links) {
            Some(twin) => twin.fanout.devices,
            None => {
                let taken = BTreeSet::from_iter(self.built().map(|built| built.fanout.devices));
                (0..)
                    .find(|index| !taken.contains(index))
                    .expect("few are taken")
            }
        };
        self.last_id = self.last_id.wrapping_add(1);
        let mtu = branches
            .values()
            .map(|branch| branch.mtu)
            .min()
            .unwrap_or(0);
        Built {
            fanout: Fanout {
                id: self.last_id,
                devices,
                mtu,
            },
            links,
        }
    }

    fn build(
        &mut self,
        key: FanoutKey,
        built: &Built,
        branches: BTreeMap<u32, BranchCell>,
    ) -> anyhow::Result<()> {
        let Built { fanout, links } = built;
        if !self.built().any(|other| other.links == *links) {
            let value_size = size_of::<bpf_devmap_val>() as u32;
            let shape = aya_obj::Map::new_from_params(
                BPF_MAP_TYPE_DEVMAP as u32,
                4,
                value_size,
                links.len() as u32,
                0,
            );
            let mut devices =
                DevMap::try_from(Map::DevMap(MapData::create(shape, "devices", None)?))?;
            for (index, &link) in (0..).zip(links) {
                devices.set(index, link, Some(&self.finish_copy), 0)?;
            }
            self.device_maps.set(fanout.devices, &devices, 0)?;
        }
        for (ifindex, branch) in branches {
            let key = CopyKey {
                fanout: fanout.id,
                ifindex,
            };
            retrying(|| self.copies.insert(key, branch, NO_EXIST))?;
        }
        Ok(retrying(|| self.fanouts.insert(key, fanout, NO_EXIST))?)
    }

    // In these two, the only failure is an entry that is not there.

    fn remove_copies(&mut self, built: &Built) {
        for &ifindex in &built.links {
            let _ = self.copies.remove(&CopyKey {
                fanout: built.fanout.id,
                ifindex,
            });
        }
    }

    fn forget(&mut self, is_stale: impl Fn(&FanoutKey, &Option<Built>) -> bool) {
        let stale = Vec::from_iter(self.known.extract_if(|key, built| is_stale(key, built)));
        let mut was_in_use = false;
        for (key, _) in &stale {
            was_in_use |= self.fanouts.remove(key).is_ok();
        }
        if was_in_use {
            std::thread::sleep(IN_FLIGHT);
        }
        for (key, built) in stale {
            if let Some(built) = built {
                self.remove_copies(&built);
            }
            let _ = self.asked.remove(&key);
        }
    }
}
