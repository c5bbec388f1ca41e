//! The numbers that the drafts leave open, and their config keys.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::fault::ErrorCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Draft {
    /// draft-ietf-pce-bier-te
    Ietf,
    /// draft-chen-pce-bier-te-path
    Chen,
    /// draft-li-pce-based-bier
    Li,
}

impl Draft {
    pub fn all() -> Vec<Draft> {
        vec![Draft::Ietf, Draft::Chen, Draft::Li]
    }
}

/// How chen's subobject holds its bits (chen section 3.5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChenEncoding {
    #[default]
    Numbers,
    Sets,
}

/// A key that is wrong, and why.
#[derive(Debug, PartialEq, Eq)]
pub struct BadCodePoint {
    pub key: String,
    pub cause: String,
}

/// The IANA registries that the drafts draw on.
#[derive(Clone, Copy, PartialEq)]
enum Registry {
    Pst,
    SubTlv,
    Ero,
    Rro,
    Tlv,
    /// TLVs of the OPEN object, where none of the drafts' TLVs can be.
    OpenTlv,
    /// Our own TLV in the LSP object. Where it clashes, the drafts' TLV is read.
    LspTlv,
    Message,
    /// Objects of the Links message, where none of the drafts' objects can be.
    LinksClass,
    Class,
    Error,
    Objective,
    StatefulFlag,
    AopShift,
    LinkState,
}

impl Registry {
    /// Refuses values that do not fit the field, or that this implementation reads as an RFC's.
    fn check(self, value: u32) -> Result<(), &'static str> {
        let (usable, rule) = match self {
            Self::Pst => (value != 0, "path setup type 0 is RSVP-TE"),
            Self::Ero => (
                (1..128).contains(&value),
                "an ERO subobject type is 1 to 127",
            ),
            Self::Rro => (value != 0, "an RRO subobject type is 1 to 255"),
            Self::Tlv | Self::OpenTlv | Self::LspTlv => (
                !matches!(value, 0 | 6 | 16..=21 | 24 | 28 | 32..=34 | 51 | 52 | 256..=258),
                "that TLV type belongs to an RFC that is in use",
            ),
            Self::Message => (value > 13, "that message type belongs to an RFC"),
            Self::Class | Self::LinksClass => (
                !matches!(value, 0..=15 | 21 | 28..=33 | 41 | 43),
                "that object class belongs to an RFC that is in use",
            ),
            Self::Objective => (
                !matches!(value, 0 | 7 | 8),
                "0 is reserved, and RFC 8306 has 7 and 8",
            ),
            Self::StatefulFlag => (
                value.is_power_of_two() && value & 0x1c5 == 0,
                "give one bit, and none of U, I, N, M and P (0x1c5)",
            ),
            Self::AopShift => (
                (1..=29).contains(&value),
                "the shift is 1 to 29, clear of the R flag",
            ),
            Self::LinkState => (
                !matches!(value, 0 | 1026 | 1092 | 1095),
                "that TLV type belongs to RFC 7752",
            ),
            Self::SubTlv | Self::Error => (true, ""),
        };
        usable.then_some(()).ok_or(rule)
    }
}

trait Field: Sized + Copy {
    const EXPECTED: &str;
    fn read(value: &toml::Value) -> Option<Self>;
    fn number(self) -> u32;
}

macro_rules! integer_fields {
    ($($kind:ty: $expected:literal),*) => {$(
        impl Field for $kind {
            const EXPECTED: &str = $expected;
            fn read(value: &toml::Value) -> Option<Self> {
                value.as_integer()?.try_into().ok()
            }
            fn number(self) -> u32 {
                self.into()
            }
        }
    )*};
}

integer_fields!(u8: "a number up to 255", u16: "a number up to 65535", u32: "a 32-bit mask");

impl Field for ErrorCode {
    const EXPECTED: &str = "[type, value], each up to 255";

    fn read(value: &toml::Value) -> Option<Self> {
        match &value.as_array()?[..] {
            [kind, value] => Some(Self(u8::read(kind)?, u8::read(value)?)),
            _ => None,
        }
    }

    fn number(self) -> u32 {
        u32::from(self.0) << 8 | u32::from(self.1)
    }
}

/// One row for each key: its field, default and registry, and the drafts that use it (none: BGP-LS).
macro_rules! code_points {
    ($($key:literal $field:ident: $kind:ty = $default:expr, $registry:ident, [$($draft:ident),*];)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct CodePoints {
            $(pub $field: $kind,)*
        }

        impl Default for CodePoints {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl CodePoints {
            pub const KEYS: &[&str] = &[$($key),*];

            fn set(&mut self, key: &str, value: &toml::Value) -> Result<(), String> {
                match key {
                    $($key => {
                        self.$field = Field::read(value)
                            .ok_or_else(|| format!("expected {}", <$kind>::EXPECTED))?;
                        Ok(Registry::$registry.check(self.$field.number())?)
                    })*
                    _ => Err("no such code point".into()),
                }
            }

            fn rows(&self) -> Vec<(&'static str, Registry, u32, &'static [Draft])> {
                vec![$(($key, Registry::$registry, self.$field.number(), &[$(Draft::$draft),*]),)*]
            }
        }
    };
}

code_points! {
    "ietf-pst" ietf_pst: u8 = 250, Pst, [Ietf];
    "ietf-capability" ietf_capability: u16 = 65526, SubTlv, [Ietf];
    "ietf-ero" ietf_ero: u8 = 62, Ero, [Ietf];
    "ietf-rro" ietf_rro: u8 = 62, Rro, [Ietf];
    "identifiers-tlv" identifiers_tlv: u16 = 65520, Tlv, [Ietf, Chen];
    "error-identifiers-missing" identifiers_missing: ErrorCode = ErrorCode(6, 240), Error, [Ietf];
    "error-capability-missing" capability_missing: ErrorCode = ErrorCode(10, 240), Error, [Ietf];
    "error-bsl-absent" bsl_absent: ErrorCode = ErrorCode(10, 241), Error, [Ietf];
    "error-bitstring-absent" bitstring_absent: ErrorCode = ErrorCode(10, 242), Error, [Ietf];
    "error-si-absent" si_absent: ErrorCode = ErrorCode(10, 243), Error, [Ietf];
    "error-bsl-invalid" bsl_invalid: ErrorCode = ErrorCode(10, 244), Error, [Ietf];
    "error-mixed-ero" mixed_ero: ErrorCode = ErrorCode(10, 245), Error, [Ietf];
    "chen-pst" chen_pst: u8 = 251, Pst, [Chen];
    "chen-capability" chen_capability: u16 = 65527, SubTlv, [Chen];
    "chen-ero" chen_ero: u8 = 63, Ero, [Chen];
    "chen-rro" chen_rro: u8 = 63, Rro, [Chen];
    "aop-shift" aop_shift: u8 = 2, AopShift, [Chen];
    "ingress-class" ingress_class: u8 = 252, Class, [Chen];
    "error-aop-invalid" aop_invalid: ErrorCode = ErrorCode(10, 247), Error, [Chen];
    "of-min-bit-sets" of_min_bit_sets: u16 = 32768, Objective, [Ietf, Chen];
    "of-min-bit-distance" of_min_bit_distance: u16 = 32769, Objective, [Ietf, Chen];
    "of-min-delay" of_min_delay: u16 = 32770, Objective, [Ietf, Chen];
    "multicast-flag" multicast_flag: u32 = 0x8000_0000, StatefulFlag, [Li];
    "msr-class" msr_class: u8 = 248, Class, [Li];
    "mri-class" mri_class: u8 = 249, Class, [Li];
    "fi-class" fi_class: u8 = 250, Class, [Li];
    "mrs-class" mrs_class: u8 = 251, Class, [Li];
    "source-tlv" source_tlv: u16 = 65521, Tlv, [Li];
    "bier-tlv" bier_tlv: u16 = 65522, Tlv, [Li];
    "vpn-tlv" vpn_tlv: u16 = 65523, Tlv, [Li];
    "group-tlv" group_tlv: u16 = 65524, Tlv, [Li];
    "error-multicast-flag-unset" multicast_flag_unset: ErrorCode = ErrorCode(10, 246), Error, [Li];
    "extensions-tlv" extensions_tlv: u16 = 65525, OpenTlv, [Ietf, Chen, Li];
    "merge-tlv" merge_tlv: u16 = 65528, LspTlv, [Ietf, Chen];
    "treatment-tlv" treatment_tlv: u16 = 65529, LspTlv, [Ietf, Chen];
    "links-message" links_message: u8 = 252, Message, [Ietf, Chen, Li];
    "links-class" links_class: u8 = 253, LinksClass, [Ietf, Chen, Li];
    "link-bp" link_bp: u16 = 64990, LinkState, [];
    "routed-bp" routed_bp: u16 = 64991, LinkState, [];
    "localdecap-bp" localdecap_bp: u16 = 64992, LinkState, [];
    "mpls-encapsulation" mpls_encapsulation: u16 = 64993, LinkState, [];
    "non-mpls-encapsulation" non_mpls_encapsulation: u16 = 64994, LinkState, [];
}

impl CodePoints {
    /// Applies each layer of config over the defaults, and refuses a clash among the drafts offered.
    pub fn resolve(
        layers: &[&BTreeMap<String, toml::Value>],
        offer: &[Draft],
    ) -> Result<Self, BadCodePoint> {
        let mut points = Self::default();
        for (key, value) in layers.iter().copied().flatten() {
            points.set(key, value).map_err(|cause| BadCodePoint {
                key: key.clone(),
                cause,
            })?;
        }
        let mut rows = points.rows();
        rows.retain(|(.., drafts)| {
            drafts.is_empty() || drafts.iter().any(|draft| offer.contains(draft))
        });
        for (key, registry, value, _) in &rows {
            let written = layers.iter().any(|layer| layer.contains_key(*key));
            let twin = rows
                .iter()
                .find(|row| row.0 != *key && (row.1, row.2) == (*registry, *value));
            if let Some((other, ..)) = twin.filter(|_| written) {
                let cause = format!("it has the same value as {other}");
                return Err(BadCodePoint {
                    key: key.to_string(),
                    cause,
                });
            }
        }
        Ok(points)
    }
}

impl fmt::Display for BadCodePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code point {}: {}", self.key, self.cause)
    }
}
