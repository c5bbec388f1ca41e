//! The kernel's own IGMP and MLD, on plain LANs and snooping bridges.

mod bridge;
mod hosts;
mod policy;
mod routers;
mod share;

use serde_json::Value;

pub use self::bridge::expiries_are_the_bridges;
pub use self::hosts::wait_for_silence;
use crate::support::igmp::igmp_frame;
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, Node, rows};

/// (Source, group) in each family, outside the source-specific ranges.
const OPEN_FLOWS: [(&str, &str); 2] = [("10.1.0.10", "239.1.1.1"), ("2001:db8:1::10", "ff05::1:1")];

/// The line under a PCE, with hosts `src` and `src2`, and `rx` and `rx2`. `keys` are for the latter's
/// `[[lan]]`.
#[track_caller]
fn lab_with(keys: &str, layers: &[&str]) -> Lab {
    let lans = format!(
        "[[lan]]\nname = 'lan0'\nhosts = ['src', 'src2']\n[[lan]]\nname = 'lan1'\nhosts = ['rx', 'rx2']\n{keys}"
    );
    Lab::up(
        &[
            &[LINE, PCE, &lans, "lab.config.router.neighbor-timeout = 10"],
            layers,
        ]
        .concat(),
    )
}

/// Waits until the PCE has exactly these joins, each as "source,group".
#[track_caller]
fn expect_joins(lab: &Lab, expected: &[&str]) {
    let text = |row: &Value| {
        format!(
            "{},{}",
            row["source"].as_str().unwrap(),
            row["group"].as_str().unwrap()
        )
    };
    lab.node("pce").wait_ctl("show groups", |table| {
        rows(table).iter().map(text).eq(expected.iter().copied())
    });
}

pub fn force_versions(host: &Node, igmp: u8, mld: u8) {
    host.sh(&format!("cd /proc/sys/net; echo {igmp} >ipv4/conf/eth0/force_igmp_version; echo {mld} >ipv6/conf/eth0/force_mld_version"));
}

pub fn igmpv2_query(from: [u8; 4]) -> Vec<u8> {
    igmp_frame(from, [224, 0, 0, 1], &[0x11, 10, 0, 0, 0, 0, 0, 0])
}
