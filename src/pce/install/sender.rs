//! Numbers and sends the updates of one install.

use super::record::Obstacle;
use super::request::{Aim, Request};
use crate::pce::demand::Demand;
use crate::pce::routers::Router;
use crate::pce::topology::Topology;
use crate::pcep::Session;
use crate::pcep::model::{LspUpdate, Setup, Update};

/// What the messages to one router are built from.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub router: &'a Router,
    pub demand: &'a Demand,
    pub topology: &'a Topology,
    /// This PCE acts only on a router that has delegated to it.
    pub is_standby: bool,
    /// Joins that inherited FIs serve may still be missing.
    pub delays_fis: bool,
}

pub struct Sender<'a> {
    pub context: Context<'a>,
    pub session: &'a mut Session,
    last_srp_id: &'a mut u32,
    sent: Option<Request>,
}

impl<'a> Sender<'a> {
    pub fn new(context: Context<'a>, session: &'a mut Session, last_srp_id: &'a mut u32) -> Self {
        Self {
            context,
            session,
            last_srp_id,
            sent: None,
        }
    }

    pub fn send(
        &mut self,
        plsp_id: u32,
        setup: Setup,
        update: Update,
        aim: Aim,
    ) -> Result<(), Obstacle> {
        // RFC 8231 section 7.2 reserves 0 and 0xFFFFFFFF.
        *self.last_srp_id = *self.last_srp_id % (u32::MAX - 1) + 1;
        let srp_id = *self.last_srp_id;
        let message = LspUpdate {
            srp_id,
            plsp_id,
            setup,
            update,
        };
        if !self.session.send_update(&message) {
            return Err(Obstacle::Unencodable);
        }
        self.sent = Some(Request::new(srp_id, aim).after(self.sent.take()));
        Ok(())
    }

    pub fn has_sent(&self) -> bool {
        self.sent.is_some()
    }

    pub fn finish(self) -> Option<Request> {
        self.sent
    }
}
