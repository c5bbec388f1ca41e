//! Configs from text, for tests and fuzzers.

use std::path::Path;

use super::agent::AgentConfig;
use super::check;
use super::domain::Domain;
use super::error::ConfigError;
use super::load::{decode, decode_pce};
use super::pce::PceConfig;

impl AgentConfig {
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        decode(Path::new("bierd.toml"), text, check::agent)
    }
}

impl PceConfig {
    pub fn parse(text: &str) -> Result<(Self, Domain), ConfigError> {
        decode_pce(Path::new("bier-pce.toml"), text)
    }
}

impl Domain {
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        decode(Path::new("domain.toml"), text, check::domain)
    }
}
