//! What `bierctl` accepts. The doc comments are its help and its man pages.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::client::Condition;
use super::{decode, lab};
use crate::api::{Clearable, Filter, Table};
use crate::bier::{Objective, Rd};
use crate::config::{Prefix, Rate, Seconds};

/// Inspect and control bierd and bier-pce
#[derive(Parser)]
#[command(name = "bierctl", version)]
pub struct Arguments {
    /// The daemon's control socket [default: bierd's, or else bier-pce's]
    #[arg(
        long,
        global = true,
        env = "BIERD_SOCKET",
        hide_env_values = true,
        value_name = "PATH"
    )]
    pub socket: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub verb: Verb,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Say what is wrong, then how the daemon is doing
    Status,
    /// Print one of the daemon's tables
    Show {
        table: Table,
        #[command(flatten)]
        filter: FilterOptions,
        /// Draw the topology for Graphviz, highlighting the trees that the filters choose
        #[arg(long)]
        dot: bool,
    },
    /// Follow a flow, and name the first thing that stops it
    Why(Channel),
    /// Send a request down a flow's tree, and fail unless every egress answers
    Ping(ProbeOptions),
    /// Draw a flow's tree hop by hop, as its packets take it
    Trace(ProbeOptions),
    /// Show the troubled and the busiest channels, live
    Top {
        #[command(flatten)]
        filter: FilterOptions,
    },
    /// Print events as they happen
    Monitor,
    /// Read the config file again, and apply what changed
    Reload,
    /// Wait for the daemon to be ready
    Wait {
        /// What to wait for
        #[arg(long, default_value = "ready")]
        until: Condition,
        /// Fail after this long
        #[arg(long, default_value = "60", value_name = "SECONDS")]
        timeout: Seconds,
    },
    /// Restart the PCEP or BGP sessions, or zero the counters
    Clear { what: Clearable },
    /// Drop a router that has gone for good from the PCE, with its branches
    Forget {
        /// Its name or its BFR-prefix
        router: String,
    },
    /// Empty a router of transit, or the links between two, and wait until that is done
    Drain {
        #[command(flatten)]
        place: Place,
        /// Stop waiting after this long
        #[arg(long, default_value = "300", value_name = "SECONDS")]
        timeout: Seconds,
    },
    /// Let new trees use a drained router or link again
    Undrain(Place),
    /// Say which channels the failure of a router or a link would move, squeeze out or cut off
    WhatIf(Place),
    /// Move trees to the best that they could be now
    Optimize {
        #[command(flatten)]
        filter: FilterOptions,
        /// Show the gain, and move nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Find faults across a domain's config and topology files, offline
    Check {
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Print the PCEP messages and BIER headers in hex, raw bytes or a capture
    Decode(decode::Arguments),
    /// Add or delete a tree on the PCE
    #[command(subcommand)]
    Path(PathVerb),
    /// Run a whole domain on this machine, in network namespaces
    Lab(lab::Arguments),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Generate { directory: PathBuf },
}

#[derive(Args)]
pub struct Channel {
    /// The sender's address, or by itself a channel's name
    pub source: String,
    /// The multicast group
    pub group: Option<IpAddr>,
    /// The VPN's route distinguisher
    #[arg(long, requires = "group")]
    pub rd: Option<Rd>,
}

#[derive(Args)]
pub struct ProbeOptions {
    #[command(flatten)]
    pub channel: Channel,
    /// Stand for an IP packet of this many bytes [default: as few as will do]
    #[arg(long, value_name = "BYTES")]
    pub size: Option<u16>,
}

#[derive(Args)]
pub struct Place {
    /// Its name or its BFR-prefix
    pub router: String,
    /// With this, only the links between the two
    pub peer: Option<String>,
}

#[derive(Args)]
pub struct FilterOptions {
    /// Only flows from this address or prefix
    #[arg(long, value_parser = prefix)]
    source: Option<Prefix>,
    /// Only flows to this group or prefix
    #[arg(long, value_parser = prefix)]
    group: Option<Prefix>,
    /// Only rows of this interface
    #[arg(long)]
    interface: Option<String>,
    /// Only rows whose name contains this
    #[arg(long)]
    name: Option<String>,
    /// At most this many rows
    #[arg(long)]
    limit: Option<usize>,
    /// Pass over this many rows first
    #[arg(long)]
    after: Option<usize>,
}

impl From<FilterOptions> for Filter {
    fn from(options: FilterOptions) -> Self {
        Self {
            source: options.source.map(|prefix| prefix.0),
            group: options.group.map(|prefix| prefix.0),
            interface: options.interface,
            name: options.name,
            limit: options.limit,
            after: options.after,
        }
    }
}

#[derive(Subcommand)]
pub enum PathVerb {
    /// Send a flow to these routers, whether or not anyone has joined
    Add(NewPath),
    /// Delete a path that was added
    Del { name: String },
}

#[derive(Args)]
pub struct NewPath {
    pub name: String,
    /// The group, or a prefix of groups
    #[arg(long, value_parser = prefix)]
    pub group: Prefix,
    /// The source address or prefix [default: any]
    #[arg(long, value_parser = prefix)]
    pub source: Option<Prefix>,
    /// The BFR-prefixes to deliver to, separated by commas
    #[arg(long, required = true, value_delimiter = ',')]
    pub egress: Vec<IpAddr>,
    /// The BFR-prefix to send from [default: found from the source]
    #[arg(long)]
    pub ingress: Option<IpAddr>,
    /// Needed only when there are several
    #[arg(long)]
    pub sub_domain: Option<u8>,
    /// shortest-path, min-cost, min-delay, min-bit-sets or min-bit-distance [default: the PCE's]
    #[arg(long, value_parser = objective)]
    pub objective: Option<Objective>,
    /// The VPN's route distinguisher
    #[arg(long)]
    pub rd: Option<Rd>,
    /// Book this rate of UDP payload for it, such as 8M [default: its channel's]
    #[arg(long, value_parser = rate)]
    pub bandwidth: Option<Rate>,
    /// From 0, the highest, to 7 [default: 4]
    #[arg(long, requires = "bandwidth")]
    pub priority: Option<u8>,
}

fn rate(text: &str) -> serde_json::Result<Rate> {
    serde_json::from_value(text.into())
}

fn prefix(text: &str) -> Result<Prefix, String> {
    text.to_owned().try_into()
}

fn objective(text: &str) -> serde_json::Result<Objective> {
    serde_json::from_value(text.into())
}
