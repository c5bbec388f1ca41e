//! The bytes received, as messages, and as items that have been checked one by one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;

use crate::pcep::item::Item;
use crate::pcep::{Dialect, Fault, Features, Kind, Message, Role, rules};

/// MAX-UNKNOWN-MESSAGES and MAX-UNKNOWN-REQUESTS (RFC 5440 sections 6.9 and 7.4.2).
const MAX_UNKNOWN_A_MINUTE: usize = 5;

#[derive(Default)]
pub struct Inbox {
    input: BytesMut,
    /// The message whose items are being handed out. Only one of them is decoded at a time.
    reading: Option<Message>,
}

/// An item, or one fragment of an item.
pub struct Received {
    pub kind: Kind,
    pub item: Item,
    /// Why it must be refused.
    pub fault: Option<Fault>,
}

impl Inbox {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// The next message, once it is whole.
    pub fn next_message(&mut self) -> Option<Result<Message, Fault>> {
        Message::split(&mut self.input).transpose()
    }

    /// The message holds items, which `next_item` is to hand out.
    pub fn start_reading(&mut self, message: Message) {
        self.reading = Some(message);
    }

    /// The error is for a message whose lengths are unsound.
    pub fn next_item(
        &mut self,
        role: Role,
        features: &Features,
        dialect: &Dialect,
    ) -> Result<Option<Received>, Fault> {
        let Some(mut message) = self.reading.take() else {
            return Ok(None);
        };
        let kind = message.kind;
        let (item, faulty_object) = Item::read(&mut message, dialect)?;
        self.reading = message.next_class().map(|_| message);
        let unwelcome = rules::check_negotiated(kind, &item, role, features, &dialect.points).err();
        // What closes the session comes first; then a faulty object, which may be why one is missing.
        let fault = match unwelcome {
            Some(fault) if fault.ends_session() => Some(fault),
            _ => faulty_object.or(unwelcome),
        };
        Ok(Some(Received { kind, item, fault }))
    }
}

/// Counts the messages, or the replies, that mean nothing to us.
#[derive(Default)]
pub struct UnknownRate {
    in_last_minute: VecDeque<Instant>,
}

impl UnknownRate {
    /// Records one more, and says whether that is too many.
    pub fn is_exceeded_by_another(&mut self, now: Instant) -> bool {
        self.in_last_minute
            .retain(|&time| now - time < Duration::from_secs(60));
        self.in_last_minute.push_back(now);
        self.in_last_minute.len() >= MAX_UNKNOWN_A_MINUTE
    }
}
