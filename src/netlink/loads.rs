//! What links have sent, and what their queues have dropped. The kernel announces neither.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use crate::model::network::LinkCounters;
use crate::sys::netlink::{Request, Requests, attributes, word};

const RTM_GETSTATS: u16 = 94;
const IFLA_STATS_LINK_64: u16 = 1;
const TC_MESSAGE: usize = 20;
const TCA_STATS: u16 = 3;
const TC_H_ROOT: u32 = u32::MAX;

pub fn read(
    kernel: &mut Requests,
    links: &BTreeSet<u32>,
) -> io::Result<BTreeMap<u32, LinkCounters>> {
    let qdiscs = kernel.dump(Request(libc::RTM_GETQDISC, vec![0; TC_MESSAGE]))?;
    let drops = BTreeMap::from_iter(qdiscs.iter().filter_map(|qdisc| root_drops(qdisc)));
    let mut all = BTreeMap::new();
    for &ifindex in links {
        // `struct if_stats_msg`, whose mask asks for the first attribute.
        let request = [0, ifindex, 1].map(u32::to_ne_bytes).concat();
        let answer = kernel.get(Request(RTM_GETSTATS, request), &[libc::ENODEV])?;
        let sent = answer.as_ref().and_then(|answer| {
            let (figures, _) = attributes(answer.get(12..)?, IFLA_STATS_LINK_64)
                .next()?
                .as_chunks();
            let &[_, packets, _, bytes] = figures.first_chunk()?;
            Some(LinkCounters {
                packets: u64::from_ne_bytes(packets),
                bytes: u64::from_ne_bytes(bytes),
                drops: drops.get(&ifindex).copied().unwrap_or(0),
            })
        });
        all.extend(sent.map(|sent| (ifindex, sent)));
    }
    Ok(all)
}

/// The root counts its children's drops too.
fn root_drops(qdisc: &[u8]) -> Option<(u32, u32)> {
    let (header, body) = qdisc.split_at_checked(TC_MESSAGE)?;
    let drops = word(attributes(body, TCA_STATS).next()?.get(12..)?)?;
    (word(&header[12..])? == TC_H_ROOT).then_some((word(&header[4..])?, drops))
}
