//! Values and sections that both daemons' files have.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::model::Secret;
use crate::model::stream::TlsIdentity;

/// Keys of `[code-points]`, each with a number or an error's two numbers.
pub type CodePointOverrides = BTreeMap<String, toml::Value>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Seconds(pub Duration);

impl Seconds {
    /// Keeps every deadline far from overflow.
    const LONGEST: f64 = 366.0 * 86_400.0;

    pub const fn whole(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Self, String> {
        if !(0.0..=Self::LONGEST).contains(&seconds) {
            return Err(format!(
                "{seconds} is not a time: give seconds, from 0 to a year"
            ));
        }
        Ok(Self(Duration::from_secs_f64(seconds)))
    }
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number: f64 = text.parse().map_err(|_| "give a number of seconds")?;
        number.try_into()
    }
}

impl From<Seconds> for f64 {
    fn from(seconds: Seconds) -> f64 {
        seconds.0.as_secs_f64()
    }
}

/// A prefix, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(pub IpNet);

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let prefix = text
            .parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| format!("{text:?} is not an IP address or prefix"))?;
        match prefix.trunc() {
            network if network == prefix => Ok(Self(prefix)),
            network => Err(format!(
                "{text} has bits set past its length; did you mean {network}?"
            )),
        }
    }
}

/// A file's name, and its content once the config is loaded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct KeyFile {
    #[serde(deserialize_with = "file_name")]
    pub path: PathBuf,
    #[serde(skip)]
    pub content: Secret,
}

/// Serde's own error would quote the value, which may be the key itself.
fn file_name<'de, D: Deserializer<'de>>(value: D) -> Result<PathBuf, D::Error> {
    PathBuf::deserialize(value)
        .map_err(|_| de::Error::custom("expected the name of a file, in quotes"))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Tls {
    pub ca: KeyFile,
    pub certificate: KeyFile,
    pub key: KeyFile,
    pub server_name: Option<String>,
}

impl Tls {
    pub fn identity(&self) -> TlsIdentity {
        TlsIdentity {
            ca: self.ca.content.clone(),
            certificate: self.certificate.content.clone(),
            key: self.key.content.clone(),
            server_name: self.server_name.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bgp {
    #[serde(rename = "as")]
    pub asn: u32,
    #[serde(default = "number::<u16, 90>")]
    pub hold_time: u16,
    /// Loading fills this in, from the BFR-prefix or the PCE's first IPv4 `listen` address.
    pub router_id: Option<Ipv4Addr>,
    #[serde(default)]
    pub neighbors: Vec<BgpNeighbor>,
    /// The PCE only.
    #[serde(default)]
    pub listen: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct BgpNeighbor {
    pub address: IpAddr,
    #[serde(rename = "as")]
    pub asn: u32,
    #[serde(default = "number::<u16, 179>")]
    pub port: u16,
    pub source_address: Option<IpAddr>,
    pub md5_key_file: Option<KeyFile>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
}

/// A default for serde, which takes only the names of functions.
pub(super) fn number<T: TryFrom<u32> + Default, const N: u32>() -> T {
    T::try_from(N).unwrap_or_default()
}

pub(super) fn seconds<const N: u64>() -> Seconds {
    Seconds::whole(N)
}
