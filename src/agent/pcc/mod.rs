//! The router as a PCC: its LSPs, its sessions, and who controls what.
//!
//! A path, a membership and a source registration are each an LSP. [`Pcc`] holds the parts below,
//! hands each event to the part that it concerns, and passes on what follows for the others.
//!
//! | part | owns | keeps true |
//! |---|---|---|
//! | `Peers` | the configured PCEs and their sessions | each PCE is dialled while it has no session |
//! | `LspDb` | the LSPs, and which sessions know each | every session hears of every change, and a PLSP-ID is not reused before that |
//! | `Delegation` | the delegate, and the timeouts of RFC 8231 | an LSP has the best owner that will take it |
//! | `Paths` | the paths' names and limit | the dataplane's claims are those of the paths |
//! | `Requests` | the PCReqs under way | a path that needs a reply is asked for until it has one |
//! | `Joins` | when each count is due | a membership has an LSP |
//! | `Registrations` | the source prefixes, and the `FiTable` | only a registration that stands has FIs |
//! | `Links` | the link report, and who has it | detours are taken from one PCE |
//! | `NumberingReports` | the report of discovery, and who has it | assignments are taken from one PCE |
//! | `Watches` | the flows that a PCE has asked about | each asker hears whether their packets come |
//! | `TrafficReports`, `InsightReports` | loads, rates, drains and findings, and who has them | a slow PCE gets only the latest figures |
//!
//! An answer to a PCE is queued at once. Any other change only marks the LSP for each session, and
//! an `Outbox` builds its report when that session has room. So changes coalesce, and a slow PCE
//! costs no more memory than the tables themselves.
//!
//! One deviation from RFC 8231: the state timeout runs only while a usable PCE is synchronised,
//! because losing the controller must not stop the traffic.

mod agreement;
mod delegation;
mod dispatch;
mod fi_reports;
mod fi_table;
mod flow_table;
mod insight;
mod joins;
mod limit;
mod links;
mod lsp;
mod lsp_db;
mod numbering;
mod outbox;
mod path;
mod paths;
mod peer;
mod peers;
mod registrations;
mod reporter;
mod requests;
mod revise;
mod saved;
mod service_clock;
mod slot;
mod source;
mod traffic;
mod updates;
mod watches;

pub use dispatch::Pcc;
pub use fi_table::Indication;
pub use limit::Limit;
pub use lsp::Lsp;
pub use path::{Control, Path};
pub use peer::Peer;
pub use source::{FiKey, RegistrationState, Source, SourceKey};
