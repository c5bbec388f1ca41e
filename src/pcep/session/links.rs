//! Our own Links message, which is outside the LSPs and their synchronisation.

use std::collections::VecDeque;

use super::event::Event;
use crate::pcep::object::Object;
use crate::pcep::{Dialect, ErrorCode, Fault, Message, Role};

/// Objects of a later version are passed over.
pub fn read(
    mut message: Message,
    role: Role,
    dialect: &Dialect,
    events: &mut VecDeque<Event>,
) -> Result<(), Fault> {
    while let Some(decoded) = message.next_object(dialect)? {
        decoded.fault.map_or(Ok(()), Err)?;
        match (decoded.object, role) {
            (Object::LinkReport(report), Role::Pce) => {
                events.push_back(Event::Links(Box::new(report)))
            }
            (Object::Instruction(instruction), Role::Pcc) => {
                events.push_back(Event::Instruction(Box::new(instruction)));
            }
            (Object::Loads(report), Role::Pce) => events.push_back(Event::Loads(Box::new(report))),
            (Object::Rate(rate), Role::Pce) => events.push_back(Event::Rate(rate)),
            (Object::Delivery(rate), Role::Pce) => events.push_back(Event::Delivery(rate)),
            (Object::Finding(finding), Role::Pce) => events.push_back(Event::Finding(finding)),
            (Object::Inquiry(inquiry), Role::Pcc) => {
                events.push_back(Event::Inquiry(inquiry.into()))
            }
            (Object::Drains(drains), _) => events.push_back(Event::Drains(drains)),
            (Object::Watch(watch), _) => events.push_back(Event::Watch(watch)),
            (Object::Neighborhood(router), Role::Pce) => {
                events.push_back(Event::Neighborhood(Box::new(router)))
            }
            (Object::Holding(holding), Role::Pce) => {
                events.push_back(Event::Holding(Box::new(holding)))
            }
            (Object::Assignment(assignment), Role::Pcc) => {
                events.push_back(Event::Assignment(Box::new(assignment)))
            }
            (
                Object::LinkReport(_)
                | Object::Instruction(_)
                | Object::Neighborhood(_)
                | Object::Holding(_)
                | Object::Loads(_)
                | Object::Rate(_)
                | Object::Delivery(_)
                | Object::Finding(_)
                | Object::Inquiry(_)
                | Object::Assignment(_),
                _,
            ) => {
                let cause = "the message is for the other end of a session";
                return Err(Fault::new(ErrorCode::NOT_SUPPORTED, cause));
            }
            _ => {}
        }
    }
    Ok(())
}
