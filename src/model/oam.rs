//! What a forwarder does for `ping`, `trace` and `why`, beside forwarding.

use std::collections::BTreeMap;

use super::tables::{DeliveryKey, Traffic};
use crate::bier::header::Header;
use crate::bier::{BitString, Egress, Encapsulation, Mac, OuterHeader, Tunnel};

/// The most flows that a forwarder notes as having nobody to go to.
pub const MOST_UNWATCHED: usize = 256;

/// A copy of an OAM packet that a core interface has accepted. The packet itself is forwarded too.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub ifindex: u32,
    pub sender: Mac,
    pub tunnel: Option<Tunnel>,
    /// From its BIER header on. Padding may have been cut off.
    pub packet: Vec<u8>,
    /// It is inside another router's detour, which does not end here.
    pub is_passing: bool,
}

/// One copy of an OAM packet that the agent sends.
#[derive(Clone, Debug)]
pub struct Departure {
    pub to: Egress,
    /// These two are as in the BIFT.
    pub encapsulation: Encapsulation,
    pub nibble: u8,
    pub outer: Option<OuterHeader>,
    pub header: Header,
    pub dscp: u8,
    pub bits: BitString,
    pub payload: Vec<u8>,
}

/// The packets that are counted: those with this entropy, and this colour in the header's OAM bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag {
    pub entropy: u32,
    /// 0 for packets that are not marked.
    pub colour: u8,
}

/// What became of a tag's packets at one router.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub entered: u64,
    /// What was received, by the interface's index.
    pub arrived: BTreeMap<u32, u64>,
    /// Those that were decapsulated and had a receiver, second copies included.
    pub delivered: u64,
    /// Those that were put into a detour's tunnel.
    pub diverted: u64,
    /// By adjacency counter, whether or not the copy could be sent.
    pub taken: BTreeMap<u16, u64>,
    pub drops: BTreeMap<&'static str, u64>,
}

impl Tally {
    pub fn received(&self) -> u64 {
        self.arrived.values().sum()
    }
}

pub trait Oam {
    /// `wake` is called, from any thread, when there are arrivals to take.
    fn listen(&mut self, wake: Box<dyn Fn() + Send + Sync>);
    fn take_arrivals(&mut self) -> Vec<Arrival>;
    fn send(&mut self, departure: &Departure);

    /// Starts counting from zero, or stops. Says whether the tag is now counted.
    fn set_counted(&mut self, tag: Tag, is_on: bool) -> bool;
    /// Gives the packets that enter here the tag's colour (RFC 9341). The tag must be counted.
    fn set_marked(&mut self, flow: DeliveryKey, tag: Option<Tag>);
    fn tally(&self, tag: Tag) -> Tally;

    /// What allowed sources have sent since the last call, of the flows that have no tree.
    fn take_unwatched(&mut self) -> Vec<(DeliveryKey, Traffic)>;
}
