//! What the daemons tell an operator as it happens, in the log and in `bierctl monitor`.
//!
//! A state machine reports with `Event::LinkDown { .. }.emit()`. The daemon installs the one
//! [`Listener`]. Without one, as in the simulation, events go to `tracing`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::Level;

use super::network::AdjacencyState;
use super::tables::ForwarderKind;
use crate::bier::Flow;

/// Declares [`Event`] from lines of `Variant(LEVEL, "text") { fields; fields that the text quotes }`.
macro_rules! events {
    ($($name:ident($level:ident, $text:literal) {
        $($field:ident: $type:ty),* $(; $($quoted:ident: $quoted_type:ty),*)?
    })*) => {
        /// Its `Display` is its text, without its fields.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "kind", rename_all = "kebab-case", rename_all_fields = "kebab-case")]
        pub enum Event {
            $($name { $($field: $type,)* $($($quoted: $quoted_type,)*)? },)*
        }

        impl Event {
            pub fn level(&self) -> Level {
                match self {
                    $(Self::$name { .. } => Level::$level,)*
                }
            }

            /// The names and values that follow the text. Absent values are left out.
            pub fn fields(&self) -> Vec<(String, String)> {
                let fields: &[(&str, &dyn Field)] = match self {
                    $(Self::$name { $($field,)* .. } => &[$((stringify!($field), $field)),*],)*
                };
                fields
                    .iter()
                    .filter_map(|(name, value)| Some((name.replace('_', "-"), value.text()?)))
                    .collect()
            }
        }

        impl fmt::Display for Event {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$name { $($($quoted,)*)? .. } => write!(formatter, $text),)*
                }
            }
        }
    };
}

events! {
    // The daemons.
    AgentStarting(INFO, "bierd starting") { version: String, forwarder: ForwarderKind, why: String }
    Reloaded(INFO, "config reloaded") {}
    ReloadRefused(WARN, "reload refused, nothing changed: {cause}") { ; cause: String }
    StateFileSetAside(WARN, "{notice}") { ; notice: String }
    StateFileFailing(ERROR, "{problem}") { ; problem: String }
    StateFileRecovered(INFO, "the state file is being written again") {}
    StreamRefused(WARN, "connection refused: {cause}") { peer: IpAddr; cause: String }
    HandshakeFailed(WARN, "no session: {cause}") { peer: IpAddr; cause: String }

    // PCEP, at either end.
    PcErrReceived(WARN, "PCErr received") { peer: String, error: String }
    PcErrSent(WARN, "PCErr sent") { peer: String, fault: String }

    // BGP.
    BgpSessionUp(INFO, "BGP session up") { neighbor: IpAddr }
    BgpSessionDown(WARN, "BGP session down: {cause}") { neighbor: IpAddr; cause: String }
    NoBgpSession(WARN, "no BGP session: {cause}") { neighbor: IpAddr; cause: String }
    FaultyUpdate(WARN, "faulty UPDATE: {fault}") { neighbor: IpAddr; fault: String }

    // A router's forwarding.
    Forwarding(INFO, "forwarding") {}
    AdjacencyChanged(INFO, "adjacency {state}") {
        sub_domain: u8, bit: Option<u32>, to: String; state: AdjacencyState
    }
    Assigned(INFO, "bits assigned") { assignment: String, bfr_id: u32, bits: Vec<u32> }
    Diverted(WARN, "packets take a detour") { sub_domain: u8, bit: u32 }
    Reverted(INFO, "packets have left the detour") { sub_domain: u8, bit: u32 }
    FilterRestored(WARN, "the tc filter on {interface} was removed, and has been put back") {
        ; interface: String
    }
    FilterLost(WARN, "{problem}") { ; problem: String }

    // A router's receivers.
    Joined(DEBUG, "joined") { flow: Flow }
    Left(DEBUG, "left") { flow: Flow }
    JoinIgnored(WARN, "a join is limited or ignored: {why}; {advice}") {
        interface: String, group: IpAddr, host: Option<IpAddr>, cause: String;
        why: String, advice: String
    }
    NewQuerier(INFO, "new querier") { interface: String, protocol: String, querier: IpAddr }
    NoQuerier(WARN, "no querier is heard, so groups will age out") {
        interface: String, protocol: String
    }
    QuerierVersionMismatch(WARN, "a querier uses another version") {
        interface: String, querier: IpAddr, heard: String, ours: String
    }
    SnoopingStopped(WARN, "the bridge is not snooping; its members are kept") { interface: String }

    // A router's PCC.
    PceUp(INFO, "PCEP session up") { pce: SocketAddr, features: String }
    PceUnusable(WARN, "PCEP session up, unusable") { pce: SocketAddr, reason: String }
    PceDown(WARN, "PCEP session down") { pce: SocketAddr, cause: String }
    PceUnreachable(WARN, "no PCEP session") { pce: SocketAddr, cause: String }
    PceSynchronised(INFO, "synchronised") { pce: SocketAddr }
    DelegateChosen(INFO, "delegate chosen") { pce: SocketAddr }
    JoinReported(DEBUG, "join") { flow: Flow }
    LeaveReported(DEBUG, "leave") { flow: Flow }
    RegistrationAccepted(INFO, "source registered") { prefix: IpNet }
    RegistrationRefused(WARN, "the PCE refused the source") { prefix: IpNet }
    ForwardingIndication(DEBUG, "forwarding indication") { flow: Flow, bits: Vec<u32> }
    TreeChanged(DEBUG, "tree changed") { path: String, bits: Vec<u32> }
    UpdateRefused(WARN, "update refused") { plsp_id: u32, cause: String }
    PathRemoved(DEBUG, "path removed") { path: String }
    PathOrphaned(WARN, "no PCE took the path in time") { path: String }

    // The PCE's sessions.
    SessionRefused(WARN, "connection refused") { peer: IpAddr, cause: String }
    SessionUp(INFO, "session up") { peer: IpAddr }
    SessionUnusable(WARN, "session up, unusable") { peer: IpAddr, cause: String }
    SessionDown(INFO, "session down") { peer: IpAddr, cause: String }
    RouterSynchronised(INFO, "synchronised") { peer: IpAddr, router: IpAddr }
    RouterUnresponsive(WARN, "router does not answer") { peer: IpAddr, router: IpAddr }
    RouterSilent(WARN, "router silent for hold-time") { peer: IpAddr, router: IpAddr }
    RouterForgotten(INFO, "router forgotten") { peer: IpAddr, router: IpAddr }
    AskedPceUp(INFO, "session up") { pce: SocketAddr }
    AskedPceDown(INFO, "session down") { pce: SocketAddr, cause: String }

    // The PCE's demand, topology and trees.
    RouterJoined(DEBUG, "joined") { router: IpAddr, flow: Flow }
    RouterLeft(DEBUG, "left") { router: IpAddr, flow: Flow }
    SourceRegistered(INFO, "source registered") { router: IpAddr, source: IpNet }
    SourceRefused(WARN, "source refused") { router: IpAddr, source: IpNet, cause: String }
    SourceRevoked(INFO, "source revoked") { router: IpAddr, source: IpNet }
    LinkUp(INFO, "link up") { sub_domain: u8, bit: u32, from: String, to: String }
    LinkDown(INFO, "link down") { sub_domain: u8, bit: u32, from: String, to: String }
    DomainNumbered(INFO, "domain numbered") { assignment: String, routers: u32 }
    SetsReplaced(INFO, "the domain is being divided into new sets") { assignment: String }
    BitClash(WARN, "bit clashes") { sub_domain: u8, bit: u32, from: String, to: String }
    Draining(INFO, "draining") { what: String }
    Undrained(INFO, "undrained") { what: String }
    Shed(WARN, "channel shed for want of bandwidth") { flow: Flow, from: String, to: String }
    TreeSent(DEBUG, "tree sent") { ingress: IpAddr, flow: Option<Flow>, bits: Vec<u32> }
    TreeRefused(WARN, "tree refused") { router: IpAddr, flow: Option<Flow>, cause: String }
}

/// Where a daemon's events go.
pub trait Listener: Send + Sync {
    fn wants(&self, level: Level) -> bool;
    fn hear(&self, event: &Event);
}

static LISTENER: OnceLock<Box<dyn Listener>> = OnceLock::new();

/// Only the first listener of a process is heard.
pub fn listen(listener: impl Listener + 'static) {
    LISTENER.get_or_init(|| Box::new(listener));
}

fn is_wanted(level: Level) -> bool {
    match LISTENER.get() {
        Some(listener) => listener.wants(level),
        None => tracing::level_filters::LevelFilter::current() >= level,
    }
}

impl Event {
    pub fn emit(self) {
        if !is_wanted(self.level()) {
            return;
        }
        match LISTENER.get() {
            Some(listener) => listener.hear(&self),
            None => self.trace(),
        }
    }

    /// Emits a frequent event of level DEBUG, and allocates its fields only if someone listens.
    pub fn debug(build: impl FnOnce() -> Self) {
        if is_wanted(Level::DEBUG) {
            build().emit();
        }
    }

    fn trace(&self) {
        let fields = self.fields().into_iter();
        let fields: String = fields
            .map(|(name, value)| format!(" {name}={value}"))
            .collect();
        match self.level() {
            Level::ERROR => tracing::error!(target: "event", "{self}{fields}"),
            Level::WARN => tracing::warn!(target: "event", "{self}{fields}"),
            Level::INFO => tracing::info!(target: "event", "{self}{fields}"),
            _ => tracing::debug!(target: "event", "{self}{fields}"),
        }
    }
}

/// How a value is written in a log line.
trait Field {
    fn text(&self) -> Option<String>;
}

macro_rules! displayed_fields {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn text(&self) -> Option<String> {
                Some(self.to_string())
            }
        }
    )*};
}

displayed_fields!(
    u8,
    u32,
    String,
    IpAddr,
    IpNet,
    SocketAddr,
    Flow,
    ForwarderKind
);

impl<T: Field> Field for Option<T> {
    fn text(&self) -> Option<String> {
        self.as_ref()?.text()
    }
}

/// Bit positions.
impl Field for Vec<u32> {
    fn text(&self) -> Option<String> {
        Some(format!("{self:?}"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_event_has_a_text_and_fields_and_survives_json() {
        let event = Event::AdjacencyChanged {
            sub_domain: 7,
            bit: None,
            to: "192.0.2.1".into(),
            state: AdjacencyState::LinkDown,
        };
        assert_eq!(event.to_string(), "adjacency link-down");
        let fields = [("sub-domain", "7"), ("to", "192.0.2.1")];
        assert_eq!(
            event.fields(),
            fields.map(|(name, value)| (name.into(), value.into()))
        );

        let typed = json!({
            "kind": "adjacency-changed",
            "sub-domain": 7,
            "bit": null,
            "to": "192.0.2.1",
            "state": "link-down",
        });
        assert_eq!(serde_json::to_value(&event).unwrap(), typed);
        assert_eq!(serde_json::from_value::<Event>(typed).unwrap(), event);
    }
}
