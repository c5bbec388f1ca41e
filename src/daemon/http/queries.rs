//! What the API's requests hold. The doc comments are its description.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::api::Filter;
use crate::bier::{Objective, Rd};
use crate::config::{Prefix, Rate};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TableQuery {
    /// Only flows from this address or prefix.
    #[schemars(with = "Option<String>")]
    source: Option<Prefix>,
    /// Only flows to this group or prefix.
    #[schemars(with = "Option<String>")]
    group: Option<Prefix>,
    /// Only rows whose name contains this.
    name: Option<String>,
    /// At most this many rows.
    limit: Option<usize>,
    /// Pass over this many rows first.
    after: Option<usize>,
}

impl From<TableQuery> for Filter {
    fn from(query: TableQuery) -> Self {
        Self {
            source: query.source.map(|prefix| prefix.0),
            group: query.group.map(|prefix| prefix.0),
            interface: None,
            name: query.name,
            limit: query.limit,
            after: query.after,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhyQuery {
    /// A channel's or a path's name, in place of the other three.
    pub name: Option<String>,
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    /// The VPN's route distinguisher.
    pub rd: Option<Rd>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EventsQuery {
    /// Also each join and each tree that is sent, which may be very many.
    #[serde(default)]
    pub debug: bool,
}

/// A path of the same name is replaced.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct NewPath {
    pub name: String,
    /// A group, or a prefix of groups.
    #[schemars(with = "String")]
    pub group: Prefix,
    /// An address or a prefix. Any, if absent.
    #[schemars(with = "Option<String>")]
    pub source: Option<Prefix>,
    pub rd: Option<Rd>,
    /// Routers, by name or BFR-prefix.
    pub egress: Vec<String>,
    /// Found from the source, if absent.
    pub ingress: Option<String>,
    pub sub_domain: Option<u8>,
    pub objective: Option<Objective>,
    /// Of the UDP payload, in bits a second: a number, or text such as "8M".
    #[schemars(schema_with = "rate_schema")]
    #[serde(default)]
    pub bandwidth: Option<Rate>,
    /// With `bandwidth`: from 0, the highest, to 7. It is 4 if absent.
    pub priority: Option<u8>,
}

fn rate_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({ "type": ["number", "string", "null"] })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Named {
    pub name: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Place {
    /// Its name or its BFR-prefix.
    pub router: String,
    /// With this, only the links between the two.
    pub peer: Option<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Optimize {
    /// Only flows from this address or prefix.
    #[schemars(with = "Option<String>")]
    pub source: Option<Prefix>,
    /// Only flows to this group or prefix.
    #[schemars(with = "Option<String>")]
    pub group: Option<Prefix>,
    /// Only channels whose name contains this.
    pub name: Option<String>,
    /// Show the gain, and move nothing.
    pub dry_run: bool,
}
