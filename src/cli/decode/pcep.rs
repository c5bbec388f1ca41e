//! One side's bytes as PCEP messages, in the dialect that a config and the Opens call for.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, bail};
use bytes::BytesMut;
use serde::Serialize;
use serde_json::json;

use super::sink::Sink;
use crate::bier::Bsl;
use crate::config::{AnyConfig, CodePointOverrides};
use crate::pcep::{CodePoints, Decoded, Dialect, Draft, Kind, Message, Raw};

/// The first byte of a TLS handshake.
const TLS: u8 = 0x16;

pub struct Dialects {
    /// By PCE, in the config's order.
    own: Vec<(IpAddr, Dialect)>,
    common: Dialect,
}

impl Dialects {
    pub fn load(file: Option<&Path>, chen_sets: Option<Bsl>) -> Result<Self> {
        // Loading has refused code points that do not resolve.
        let dialect = |layers: &[&CodePointOverrides], drafts: &[Draft]| Dialect {
            points: CodePoints::resolve(layers, drafts).unwrap_or_default(),
            drafts: drafts.to_vec(),
            chen_sets,
        };
        let (own, common) = match file.map(AnyConfig::load).transpose()? {
            None => (Vec::new(), dialect(&[], &Draft::all())),
            Some(AnyConfig::Agent(agent)) => {
                let own = agent.pces.iter().map(|pce| {
                    (
                        pce.address,
                        dialect(&[&agent.code_points, &pce.code_points], &pce.offer),
                    )
                });
                (own.collect(), dialect(&[&agent.code_points], &Draft::all()))
            }
            Some(AnyConfig::Pce(config, ..)) => (
                Vec::new(),
                dialect(&[&config.code_points], &config.pce.offer),
            ),
            Some(_) => bail!("--config needs a bierd.toml or a bier-pce.toml, not a topology file"),
        };
        Ok(Self { own, common })
    }

    /// That of the PCE among these addresses, or else of the first PCE.
    pub fn for_peers(&self, peers: &[IpAddr]) -> Dialect {
        let named = self.own.iter().find(|(pce, _)| peers.contains(pce));
        named
            .or(self.own.first())
            .map_or(&self.common, |(_, dialect)| dialect)
            .clone()
    }
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    decoded: Decoded,
    raw: Raw,
}

#[derive(Default)]
pub struct Reading {
    /// Then its Open has no say in chen's encoding.
    pub is_from_pce: bool,
    input: BytesMut,
    /// Bytes are skipped until a piece starts like a message.
    is_lost: bool,
    after_start_tls: bool,
    is_encrypted: bool,
}

impl Reading {
    pub fn feed(&mut self, bytes: &[u8], dialect: &mut Dialect, sink: Sink) -> Result<()> {
        self.is_lost &= !matches!(bytes, [0x20, 1..=13, ..]);
        if self.is_lost || self.is_encrypted {
            return Ok(());
        }
        self.input.extend_from_slice(bytes);
        loop {
            if self.after_start_tls && self.input.first() == Some(&TLS) {
                (self.is_encrypted, self.input) = (true, BytesMut::new());
                return sink(
                    json!({ "protocol": "pcep", "note": "the rest is encrypted (RFC 8253)" }),
                );
            }
            match Message::split(&mut self.input) {
                Ok(Some(message)) => self.describe(message, dialect, sink)?,
                Ok(None) => return Ok(()),
                Err(fault) => return self.give_up(fault.cause, sink),
            }
        }
    }

    fn describe(&mut self, mut message: Message, dialect: &mut Dialect, sink: Sink) -> Result<()> {
        self.after_start_tls = message.kind == Kind::StartTls;
        let mut objects = Vec::new();
        let fault = loop {
            match message.next_with_raw(dialect) {
                Ok(Some((decoded, raw))) => objects.push(Shown { decoded, raw }),
                ended => break ended.err().map(|fault| fault.cause),
            }
        };
        if let Some(first) = objects.first()
            && !self.is_from_pce
        {
            dialect.chen_sets = first.decoded.chen_sets().or(dialect.chen_sets);
        }
        sink(
            json!({ "protocol": "pcep", "message": message.kind, "objects": objects, "fault": fault }),
        )
    }

    pub fn give_up(&mut self, cause: String, sink: Sink) -> Result<()> {
        (self.is_lost, self.input) = (true, BytesMut::new());
        sink(json!({ "protocol": "pcep", "fault": cause }))
    }

    pub fn finish(&mut self, sink: Sink) -> Result<()> {
        match self.input.len() {
            0 => Ok(()),
            length => self.give_up(
                format!("the input ends {length} bytes into a message"),
                sink,
            ),
        }
    }
}
