//! PCErr, PCNtf and Close (RFC 5440 sections 6.6 to 6.8).

use std::collections::VecDeque;

use bytes::BytesMut;

use super::event::{Event, PeerError};
use crate::pcep::item::Item;
use crate::pcep::object::{self, Lsp, Object, Srp};
use crate::pcep::{CodePoints, Dialect, ErrorCode, Fault, Message};

/// What an error or a notification is about.
#[derive(Clone, Copy, Default)]
struct Subject {
    srp_id: Option<u32>,
    request_id: Option<u32>,
}

/// Each subject gets only the first notice after it, which keeps the events linear in number.
fn take_subjects(listed: &mut Vec<Subject>) -> impl Iterator<Item = Subject> {
    if listed.is_empty() {
        listed.push(Subject::default());
    }
    listed.drain(..)
}

/// PCErr and PCNtf are both lists of requests, each followed by what is said of them.
pub fn read(
    mut message: Message,
    dialect: &Dialect,
    events: &mut VecDeque<Event>,
    mut note_error: impl FnMut(ErrorCode),
) -> Result<(), Fault> {
    let mut subjects = Vec::new();
    while let Some(decoded) = message.next_object(dialect)? {
        match decoded.object {
            Object::Srp(srp) => subjects.push(Subject {
                srp_id: Some(srp.id),
                request_id: None,
            }),
            Object::Rp(rp) => subjects.push(Subject {
                srp_id: None,
                request_id: Some(rp.id),
            }),
            Object::Error(code) => {
                note_error(code);
                for Subject { srp_id, request_id } in take_subjects(&mut subjects) {
                    events.push_back(Event::Error(PeerError {
                        code,
                        srp_id,
                        request_id,
                        plsp_id: None,
                    }));
                }
            }
            Object::Lsp(lsp) => {
                if let Some(Event::Error(error)) = events.back_mut() {
                    error.plsp_id = Some(lsp.plsp_id);
                }
            }
            Object::Notification(notification) => {
                for subject in take_subjects(&mut subjects) {
                    events.push_back(Event::Notification(notification, subject.request_id));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// Why the peer has closed the session, in words.
pub fn read_close(mut message: Message, dialect: &Dialect) -> Result<String, Fault> {
    let reason = match message.next_object(dialect)?.map(|decoded| decoded.object) {
        Some(Object::Close(2)) => ": its dead timer expired",
        Some(Object::Close(3)) => ": it found a message of ours malformed",
        Some(Object::Close(4 | 5)) => ": it met too many unknown messages",
        _ => "",
    };
    Ok(format!("the peer sent Close{reason}"))
}

/// As much of an item as a PCErr may repeat.
pub fn subject_of(item: &Item) -> Item {
    Item {
        rp: item.rp,
        srp: item.srp,
        lsp: Some(Lsp {
            plsp_id: item.plsp_id(),
            ..Lsp::default()
        }),
        ..Item::default()
    }
}

/// The body of a PCErr that refuses an item.
pub fn write_error(out: &mut BytesMut, refused: &Item, code: ErrorCode, points: &CodePoints) {
    match (refused.rp, refused.srp) {
        (Some(rp), _) => rp.write(out, false, points),
        (_, Some(srp)) => Srp::new(srp.id, srp.setup).write(out, points),
        _ => {}
    }
    object::write_error(out, code);
    // RFC 8231 section 8.5.
    if matches!(code, ErrorCode::NOT_DELEGATED | ErrorCode::REPORT_REFUSED) {
        let lsp = Lsp {
            plsp_id: refused.plsp_id(),
            ..Lsp::default()
        };
        lsp.write(out, points);
    }
}
