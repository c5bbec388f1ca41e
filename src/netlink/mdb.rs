//! Bridge snooping tables (`linux/if_bridge.h`), which `netlink-packet-route` does not decode.

use std::io;
use std::time::Duration;

use rtnetlink::packet_core::NLM_F_DUMP;

use super::addresses::address;
use crate::model::network::{MdbEntry, MdbEvent, MdbExpiries};
use crate::sys::netlink::{Request, Requests, attributes};

/// `struct br_port_msg`: a family and an ifindex.
const HEADER: usize = 8;
/// `struct br_mdb_entry`, which attributes follow.
const ENTRY: usize = 28;
/// MDBA_MDB, MDBA_MDB_ENTRY and MDBA_MDB_ENTRY_INFO, each nested in the one before.
const NESTED: u16 = 1;
const MDBA_MDB_EATTR_TIMER: u16 = 1;
const MDBA_MDB_EATTR_SRC_LIST: u16 = 2;
const MDBA_MDB_EATTR_GROUP_MODE: u16 = 3;
const MDBA_MDB_EATTR_SOURCE: u16 = 4;
const MDBA_MDB_SRCLIST_ENTRY: u16 = 1;
const MDBA_MDB_SRCATTR_TIMER: u16 = 2;
const MDB_PERMANENT: u8 = 1;
const MDB_FLAGS_BLOCKED: u8 = 1 << 3;
const MCAST_INCLUDE: u8 = 1;
/// The unit of timers, USER_HZ.
const TICK: Duration = Duration::from_millis(10);

/// The changes in a notification, each with its bridge.
pub fn changes(kind: u16, payload: &[u8]) -> impl Iterator<Item = (u32, MdbEvent)> {
    entries(payload).map(move |entry| match kind {
        libc::RTM_DELMDB => (entry.bridge, MdbEvent::Deleted(entry)),
        _ => (entry.bridge, MdbEvent::Set(entry)),
    })
}

/// The entries of every bridge.
pub fn dump() -> io::Result<Vec<MdbEntry>> {
    let mut table = Vec::new();
    read_tables(|payload| table.extend(entries(payload)))?;
    Ok(table)
}

pub fn expiries() -> io::Result<MdbExpiries> {
    let mut expiries = MdbExpiries::new();
    read_tables(|payload| note_expiries(&mut expiries, payload))?;
    Ok(expiries)
}

pub fn note_expiries(expiries: &mut MdbExpiries, payload: &[u8]) {
    let of_ports = entries_with_bytes(payload).filter(|(entry, _)| entry.port != entry.bridge);
    for (entry, info) in of_ports {
        let key = (entry.bridge, entry.vlan, entry.group);
        let longest = expiries.entry(key).or_insert(Some(Duration::ZERO));
        *longest = longest.zip(time_left(info)).map(|(a, b)| a.max(b));
    }
}

/// The kernel never makes a dump's reader wait for long.
fn read_tables(take: impl FnMut(&[u8])) -> io::Result<()> {
    let mut header = vec![0; HEADER];
    header[0] = libc::AF_BRIDGE as u8;
    let request = Request(libc::RTM_GETMDB, header);
    let outcome = Requests::open()?.exchange(&request, NLM_F_DUMP, take);
    outcome.map(drop)
}

fn entries(payload: &[u8]) -> impl Iterator<Item = MdbEntry> {
    entries_with_bytes(payload).map(|(entry, _)| entry)
}

fn entries_with_bytes(payload: &[u8]) -> impl Iterator<Item = (MdbEntry, &[u8])> {
    let (header, body) = payload.split_at_checked(HEADER).unwrap_or_default();
    let bridge = header
        .last_chunk()
        .map_or(0, |index| u32::from_ne_bytes(*index));
    attributes(body, NESTED)
        .flat_map(|table| attributes(table, NESTED))
        .flat_map(|group| attributes(group, NESTED))
        .filter_map(move |info| Some((entry(bridge, info)?, info)))
}

/// `None` for the groups of layer 2.
fn entry(bridge: u32, info: &[u8]) -> Option<MdbEntry> {
    let (fixed, rest) = info.split_first_chunk::<ENTRY>()?;
    let group = match i32::from(u16::from_be_bytes([fixed[24], fixed[25]])) {
        libc::ETH_P_IP => address(&fixed[8..12])?,
        libc::ETH_P_IPV6 => address(&fixed[8..24])?,
        _ => return None,
    };
    Some(MdbEntry {
        bridge,
        port: u32::from_ne_bytes(*fixed.first_chunk()?),
        vlan: u16::from_ne_bytes([fixed[6], fixed[7]]),
        group,
        source: attributes(rest, MDBA_MDB_EATTR_SOURCE).find_map(address),
        include: attributes(rest, MDBA_MDB_EATTR_GROUP_MODE).any(|mode| mode == [MCAST_INCLUDE]),
        blocked: fixed[5] & MDB_FLAGS_BLOCKED != 0,
    })
}

/// `None` if the entry is permanent. In INCLUDE mode only its sources' timers run.
fn time_left(info: &[u8]) -> Option<Duration> {
    let (fixed, rest) = info.split_first_chunk::<ENTRY>()?;
    let sources = attributes(rest, MDBA_MDB_EATTR_SRC_LIST)
        .flat_map(|list| attributes(list, MDBA_MDB_SRCLIST_ENTRY))
        .flat_map(|source| attributes(source, MDBA_MDB_SRCATTR_TIMER));
    let timers = attributes(rest, MDBA_MDB_EATTR_TIMER).chain(sources);
    let ticks = timers.filter_map(|timer| Some(u32::from_ne_bytes(*timer.first_chunk()?)));
    (fixed[4] != MDB_PERMANENT).then(|| TICK * ticks.max().unwrap_or(0))
}
