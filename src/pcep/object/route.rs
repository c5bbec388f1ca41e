//! The ERO and the RRO, in whichever encoding the path setup type calls for.

use std::collections::BTreeSet;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::set::Set;
use super::{chen, class, ietf};
use crate::bier::{Bsl, Tree};
use crate::pcep::model::Setup;
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Dialect, Fault};

/// Kept as it is on the wire, for a list of bits can be 32 times as large.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum Route {
    #[default]
    Empty,
    Ietf(Vec<Set>),
    ChenNumbers {
        sub_domain: u8,
        bits: Vec<u16>,
    },
    ChenSets(Vec<Set>),
    /// The subobjects of some other path setup type.
    Foreign(#[serde(serialize_with = "as_hex")] Vec<u8>),
}

fn as_hex<S: serde::Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&hex::encode(bytes))
}

/// A route's tree, with the BSL that it was written in, if its encoding has one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub tree: Tree,
    pub bsl: Option<Bsl>,
}

impl Route {
    pub(in crate::pcep) fn fits(tree: &Tree, bsl: Bsl, setup: Setup, dialect: &Dialect) -> bool {
        let Some(&highest) = tree.bits().last() else {
            return true;
        };
        let has_si = bsl.locate(highest).0 <= u8::MAX.into();
        match (setup, dialect.chen_sets) {
            (Setup::Ietf, _) => has_si && bsl.code() <= ietf::LONGEST_BSL_CODE,
            (Setup::Chen, None) => {
                highest <= u16::MAX.into() && tree.bits().len() <= chen::ROOM / 2
            }
            (Setup::Chen, Some(session)) => {
                let sets = tree.bits_by_set(bsl);
                has_si && session == bsl && sets.count() <= chen::ROOM / (1 + bsl.bytes())
            }
            _ => false,
        }
    }

    /// `None` when the tree does not fit this encoding. It is never cut short.
    pub(in crate::pcep) fn of(
        tree: &Tree,
        bsl: Bsl,
        setup: Setup,
        dialect: &Dialect,
    ) -> Option<Self> {
        let sub_domain = tree.sub_domain;
        let sets = || {
            let sets = tree.sets(bsl)?.into_iter();
            Some(sets.map(|(si, bits)| Set {
                sub_domain,
                si,
                bits,
            }))
        };
        // chen's bits and sets go in descending order.
        Some(match (setup, dialect.chen_sets) {
            _ if !Self::fits(tree, bsl, setup, dialect) => return None,
            _ if tree.is_empty() => Self::Empty,
            (Setup::Ietf, _) => Self::Ietf(sets()?.collect()),
            (_, Some(_)) => Self::ChenSets(sets()?.rev().collect()),
            (_, None) => Self::ChenNumbers {
                sub_domain,
                bits: tree.bits().iter().rev().map(|&bit| bit as u16).collect(),
            },
        })
    }

    /// `None` when no bit is set. The error says why the route is no single tree.
    pub fn path(&self) -> Result<Option<Path>, &'static str> {
        let path = match self {
            Self::Empty => return Ok(None),
            Self::Foreign(_) => return Err("the ERO is not a BIER-TE path"),
            Self::ChenNumbers { sub_domain, bits } => Path {
                tree: Tree::new(*sub_domain, bits.iter().map(|&bit| bit.into())),
                bsl: None,
            },
            Self::Ietf(sets) | Self::ChenSets(sets) => return path_of(sets),
        };
        Ok(Some(path).filter(|path| !path.tree.is_empty()))
    }

    /// RFC 8623 allows an ERO for each group of leaves. Together they must be one tree.
    pub(in crate::pcep) fn merge(&mut self, other: Self) -> Result<(), Fault> {
        match (self, other) {
            (_, Self::Empty) | (Self::Foreign(_), _) => {}
            (this, other) if *this == other => {}
            (this @ Self::Empty, other) => *this = other,
            (Self::Ietf(sets), Self::Ietf(more)) => sets.extend(more),
            _ => return Err(Fault::invalid("one path has two routes that differ")),
        }
        Ok(())
    }

    pub(super) fn read(
        body: &mut Reader,
        class: u8,
        setup: Setup,
        dialect: &Dialect,
    ) -> Result<Self, Fault> {
        let points = &dialect.points;
        if body.rest().is_empty() {
            return Ok(Self::Empty);
        }
        if !setup.is_bier() {
            return Ok(Self::Foreign(body.rest().to_vec()));
        }
        // Only an ERO's subobjects have the L flag, which means nothing for bits.
        let type_mask = if class == class::ERO { 0x7f } else { 0xff };
        let expected = subobject_type(class, setup, points);
        let (mut sets, mut first, mut stranger) = (Vec::new(), None, None);
        while let Some((kind, value)) = next_subobject(body, |kind| kind & type_mask == expected)? {
            match setup {
                _ if kind & type_mask != expected => stranger = Some(kind & type_mask),
                Setup::Ietf => sets.push(ietf::read_subobject(value, points)?),
                _ if first.is_none() => first = Some(read_chen(value, dialect)?),
                _ => {}
            }
        }
        match stranger {
            None => Ok(first.unwrap_or(Self::Ietf(sets))),
            Some(kind) => Err(Fault::new(
                points.mixed_ero,
                format!("a route has subobject type {kind}, where only {expected} belongs"),
            )),
        }
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, class: u8, points: &CodePoints) {
        let kind = |setup| subobject_type(class, setup, points);
        out.object(class, 1, false, |out| match self {
            Self::Empty => {}
            Self::Foreign(subobjects) => out.put_slice(subobjects),
            Self::Ietf(sets) => sets.iter().for_each(|set| {
                write_subobject(out, kind(Setup::Ietf), |out| {
                    ietf::write_subobject(out, set)
                });
            }),
            Self::ChenNumbers { sub_domain, bits } => {
                write_subobject(out, kind(Setup::Chen), |out| {
                    chen::write_numbers(out, *sub_domain, bits);
                });
            }
            Self::ChenSets(sets) => {
                write_subobject(out, kind(Setup::Chen), |out| chen::write_sets(out, sets));
            }
        });
    }
}

fn read_chen(value: &[u8], dialect: &Dialect) -> Result<Route, Fault> {
    let route = match dialect.chen_sets {
        Some(bsl) => chen::read_sets(value, bsl).map(Route::ChenSets),
        None => chen::read_numbers(value)
            .map(|(sub_domain, bits)| Route::ChenNumbers { sub_domain, bits }),
    };
    route.ok_or_else(|| {
        let cause = "a BIER-TE Path subobject has no BitPosition, or part of one";
        Fault::new(dialect.points.bitstring_absent, cause)
    })
}

fn subobject_type(class: u8, setup: Setup, points: &CodePoints) -> u8 {
    match (setup, class) {
        (Setup::Ietf, class::ERO) => points.ietf_ero,
        (Setup::Ietf, _) => points.ietf_rro,
        (_, class::ERO) => points.chen_ero,
        _ => points.chen_rro,
    }
}

/// The first octet, and what follows the length. Our own types have errors for being too short.
fn next_subobject<'a>(
    body: &mut Reader<'a>,
    is_ours: impl Fn(u8) -> bool,
) -> Result<Option<(u8, &'a [u8])>, Fault> {
    if body.rest().is_empty() {
        return Ok(None);
    }
    let (kind, length) = (body.u8()?, usize::from(body.u8()?));
    if length < 2 && !is_ours(kind) {
        return Err(Fault::framing(format!("a subobject has length {length}")));
    }
    let value = body.take(length.saturating_sub(2))?;
    // A length that is no multiple of four may or may not be followed by padding.
    let padding = length.next_multiple_of(4) - length;
    let is_zero = |octets: &[u8]| octets.iter().all(|&octet| octet == 0);
    if body.rest().get(..padding).is_some_and(is_zero) {
        body.take(padding)?;
    }
    Ok(Some((kind, value)))
}

fn write_subobject(out: &mut BytesMut, kind: u8, value: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_slice(&[kind, 0]);
    value(out);
    out.pad_from(start);
    let length = (out.len() - start) as u8;
    if let Some(field) = out.get_mut(start + 1) {
        *field = length;
    }
}

fn path_of(sets: &[Set]) -> Result<Option<Path>, &'static str> {
    let Some(first) = sets.first() else {
        return Ok(None);
    };
    let (sub_domain, bsl) = (first.sub_domain, first.bits.bsl());
    let mut seen = BTreeSet::new();
    for set in sets {
        if (set.sub_domain, set.bits.bsl()) != (sub_domain, bsl) {
            return Err("the path mixes sub-domains or BitString lengths");
        }
        if !seen.insert(set.si) {
            return Err("the path has a set twice");
        }
    }
    let bits = sets.iter().flat_map(|set| {
        let positions = set.bits.positions();
        positions.map(|position| bsl.number(set.si, position))
    });
    let tree = Tree::new(sub_domain, bits);
    let bsl = Some(bsl);
    Ok((!tree.is_empty()).then_some(Path { tree, bsl }))
}
