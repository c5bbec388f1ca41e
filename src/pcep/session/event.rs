//! What a session hands to its owner.

use crate::model::inquiry::{Finding, Inquiry};
use crate::pcep::item::Item;
use crate::pcep::model::{
    Assignment, DeliveryRate, Drains, FlowRate, Holding, Instruction, LinkReport, LoadReport,
    LspReport, LspUpdate, Neighborhood, Notification, Reply, Request, Watch,
};
use crate::pcep::{ErrorCode, Features, Kind, mapping};

/// A PCE gets no update or reply, and a PCC no report or request: the session refuses those.
#[derive(Debug, PartialEq)]
pub enum Event {
    Up,
    Report(Box<LspReport>),
    /// The router has reported all its LSPs (RFC 8231 section 5.6).
    EndOfSync,
    Update(Box<LspUpdate>),
    Request(Box<Request>),
    Reply(Box<Reply>),
    Links(Box<LinkReport>),
    Instruction(Box<Instruction>),
    Watch(Watch),
    Neighborhood(Box<Neighborhood>),
    Holding(Box<Holding>),
    Assignment(Box<Assignment>),
    Loads(Box<LoadReport>),
    Rate(FlowRate),
    Drains(Drains),
    Delivery(DeliveryRate),
    Inquiry(Box<Inquiry>),
    Finding(Finding),
    Error(PeerError),
    /// With the request that it concerns, if any.
    Notification(Notification, Option<u32>),
    /// The last event. Call `poll_transmit` once more, then drop the session.
    Down(String),
}

/// `None` for a report of PLSP-ID 0 with the S flag, which says nothing.
pub(super) fn of_item(kind: Kind, mut item: Item, features: &Features) -> Option<Event> {
    item.drop_unagreed(features);
    Some(match kind {
        Kind::Report if item.is_end_of_sync() => Event::EndOfSync,
        Kind::Report => Event::Report(Box::new(mapping::report::read(item, features)?)),
        Kind::Request => Event::Request(Box::new(mapping::request::read_request(item))),
        Kind::Reply => Event::Reply(Box::new(mapping::request::read_reply(item))),
        _ => Event::Update(Box::new(mapping::update::read(kind, item))),
    })
}

/// One error of a PCErr, with what it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerError {
    pub code: ErrorCode,
    pub srp_id: Option<u32>,
    pub request_id: Option<u32>,
    pub plsp_id: Option<u32>,
}
