//! From a file to a checked config.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::DeTable;

use super::agent::{AgentConfig, Router};
use super::check::{self, Checked};
use super::domain::Domain;
use super::error::{ConfigError, Document};
use super::pce::PceConfig;

/// Room for a few hundred thousand paths.
const LARGEST_CONFIG: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

impl AgentConfig {
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        decode(file, &read_text(file)?, check::agent)
    }

    /// All that a flush needs, which a file may give though it does not load.
    pub fn state_and_pin_dirs(file: &Path) -> Result<(PathBuf, PathBuf), ConfigError> {
        let refusal = match Self::load(file) {
            Ok(Self { router, .. }) => return Ok((router.state_dir, router.pin_dir)),
            Err(refusal) => refusal,
        };
        let bytes = read_bounded(file, LARGEST_CONFIG).map_err(|_| refusal.clone())?;
        // Without its zeros, UTF-16 shows which keys it has.
        let text = String::from_utf8_lossy(&bytes).replace('\0', "");
        let (root, faults) = DeTable::parse_recoverable(&text);
        let router = root.get_ref().get("router");
        let find = |key: &str, default| {
            let is_mention = |line: &str| {
                let code = line.split('#').next().unwrap_or_default();
                code.to_lowercase().replace('_', "-").contains(key)
            };
            let value = router.and_then(|router| router.get_ref().get(key));
            let sound = value.filter(|value| {
                let span = value.span();
                let mut faults = faults.iter().filter_map(toml::de::Error::span);
                !faults.any(|fault| fault.start <= span.end && span.start <= fault.end)
            });
            match sound.and_then(|value| value.get_ref().as_str()) {
                Some(path) if !path.is_empty() => Some(file.parent()?.join(path)),
                // The default is no stand-in for a key that is there and cannot be read.
                _ => (!text.lines().any(is_mention)).then_some(default),
            }
        };
        let state_dir = find("state-dir", Router::default_state_dir());
        (state_dir.zip(find("pin-dir", Router::default_pin_dir()))).ok_or(refusal)
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        decode(Path::new("bierd.toml"), text, check::agent)
    }
}

impl PceConfig {
    /// With the topology file that it names, or an empty domain.
    pub fn load(file: &Path) -> Result<(Self, Domain), ConfigError> {
        Self::decode(file, &read_text(file)?)
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(text: &str) -> Result<(Self, Domain), ConfigError> {
        Self::decode(Path::new("bier-pce.toml"), text)
    }

    fn decode(file: &Path, text: &str) -> Result<(Self, Domain), ConfigError> {
        let config = decode(file, text, check::pce)?;
        let domain = config.pce.topology.as_deref().map(Domain::load);
        Ok((config, domain.transpose()?.unwrap_or_default()))
    }
}

impl Domain {
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        decode(file, &read_text(file)?, check::domain)
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        decode(Path::new("domain.toml"), text, check::domain)
    }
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
            (None, Some(toml::Value::Table(_))) => PceConfig::decode(file, &text)
                .map(|(config, domain)| Self::Pce(config.into(), domain)),
            _ => decode(file, &text, check::agent).map(|config| Self::Agent(config.into())),
        }
    }
}

fn decode<T: DeserializeOwned>(
    file: &Path,
    text: &str,
    check: fn(&mut T, &Path) -> Checked,
) -> Result<T, ConfigError> {
    let document = Document { file, text };
    let mut config = toml::from_str(text).map_err(|error| document.explain(&error))?;
    let directory = file.parent().unwrap_or(Path::new(""));
    check(&mut config, directory).map_err(|fault| document.locate(fault))?;
    Ok(config)
}

/// The text of a config file, without its byte order mark.
fn read_text(file: &Path) -> Result<String, ConfigError> {
    let error = |line, cause: String| ConfigError {
        file: file.into(),
        line,
        cause,
    };
    let bytes = read_bounded(file, LARGEST_CONFIG)
        .map_err(|cause| error(None, format!("cannot read it: {cause}")))?;
    if bytes.iter().take(4).any(|&byte| byte == 0) {
        return Err(error(
            Some(1),
            "this is UTF-16 or not text; save it as UTF-8".into(),
        ));
    }
    String::from_utf8(bytes).map_err(|invalid| {
        let valid = &invalid.as_bytes()[..invalid.utf8_error().valid_up_to()];
        let line = valid.split(|&byte| byte == b'\n').count();
        error(
            Some(line),
            "this is not UTF-8; save the file as UTF-8".into(),
        )
    })
}

pub(super) fn read_bounded(file: &Path, largest: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(file)?
        .take(largest + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > largest {
        return Err(io::Error::other(format!("it is over {largest} bytes long")));
    }
    if bytes.starts_with(BYTE_ORDER_MARK) {
        bytes.drain(..BYTE_ORDER_MARK.len());
    }
    Ok(bytes)
}
