//! From a file to a checked config.

use std::path::Path;

use serde::de::DeserializeOwned;

use super::agent::AgentConfig;
use super::check::{self, Checked};
use super::domain::Domain;
use super::error::{ConfigError, Document};
use super::file::read_text;
use super::pattern;
use super::pce::PceConfig;

pub fn load_agent(file: &Path) -> Result<AgentConfig, ConfigError> {
    decode(file, &read_text(file)?, check::agent)
}

/// With the topology file that the config names, or an empty domain.
pub fn load_pce(file: &Path) -> Result<(PceConfig, Domain), ConfigError> {
    decode_pce(file, &read_text(file)?)
}

pub fn load_domain(file: &Path) -> Result<Domain, ConfigError> {
    decode(file, &read_text(file)?, check::domain)
}

/// A file of any of the three kinds.
pub enum AnyConfig {
    Agent(Box<AgentConfig>),
    Pce(Box<PceConfig>, Domain),
    Domain(Domain),
}

impl AnyConfig {
    /// Tells the kind from the one table that it must have: `[router]`, `[pce]` or `[[router]]`.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let text = read_text(file)?;
        let outline: toml::Table = decode(file, &text, |_, _| Ok(()))?;
        match (outline.get("router"), outline.get("pce")) {
            (Some(toml::Value::Array(_)), _) => {
                decode(file, &text, check::domain).map(Self::Domain)
            }
            (None, Some(toml::Value::Table(_))) => {
                decode_pce(file, &text).map(|(config, domain)| Self::Pce(config.into(), domain))
            }
            _ => decode(file, &text, check::agent).map(|config| Self::Agent(config.into())),
        }
    }
}

pub(super) fn decode_pce(file: &Path, text: &str) -> Result<(PceConfig, Domain), ConfigError> {
    let config = decode(file, text, check::pce)?;
    let domain = config.pce.topology.as_deref().map(load_domain);
    Ok((config, domain.transpose()?.unwrap_or_default()))
}

/// Reads the syntax, then the shape, then the meaning. The shape is read from a `serde_value`,
/// whose errors keep their parts where `toml`'s are only text.
pub(super) fn decode<T: DeserializeOwned>(
    file: &Path,
    text: &str,
    check: fn(&mut T, &Path) -> Checked,
) -> Result<T, ConfigError> {
    let document = Document { file, text };
    let mut tree: serde_value::Value =
        toml::from_str(text).map_err(|error| document.syntax_error(&error))?;
    pattern::lay_over(&mut tree);
    let mut config =
        serde_path_to_error::deserialize(tree).map_err(|error| document.locate(error.into()))?;
    let directory = file.parent().unwrap_or(Path::new(""));
    check(&mut config, directory).map_err(|fault| document.locate(fault))?;
    Ok(config)
}
