//! Holds `src/` to the structure that `docs/architecture.md` describes, and shows on small crates
//! that each rule can be broken.

mod modules;
mod rules;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use modules::{Crate, Mention};

#[test]
fn the_source_keeps_every_rule() {
    let source = Crate::read(&|file| fs::read_to_string(Path::new("src").join(file)).ok());
    let architecture = fs::read_to_string("docs/architecture.md").unwrap();
    let mentions = source.mentions();
    let mut report = String::new();
    for (rule, breaches) in [
        ("spread impl", rules::spread_impls(&mentions)),
        ("cycle", rules::import_cycles(&mentions)),
        ("table", rules::forbidden_imports(&mentions, &architecture)),
        ("wire object", rules::leaked_wire_objects(&mentions)),
    ] {
        report.extend(breaches.iter().map(|breach| format!("{rule}: {breach}\n")));
    }
    assert!(report.is_empty(), "\n{report}");
}

/// Applies a rule to a crate that has one line for each file: its name, a colon, and its text.
fn breaches(rule: impl Fn(&[Mention]) -> BTreeSet<String>, files: &str) -> Vec<String> {
    let read = |file: &Path| {
        let start = format!("{}:", file.display());
        let mut lines = files.lines();
        lines.find_map(|line| Some(line.trim().strip_prefix(&start)?.to_owned()))
    };
    Vec::from_iter(rule(&Crate::read(&read).mentions()))
}

#[test]
fn an_impl_away_from_its_type_is_found_but_not_in_tests_or_of_a_namesake() {
    let files = "
        lib.rs: mod a; mod b; mod c; mod d; #[cfg(test)] mod tests; pub use a::Peer;
        a.rs: pub struct Peer; impl Peer {}
        b.rs: use crate::Peer as Neighbor; impl Neighbor {}
        c.rs: struct Peer; impl Peer {}
        d.rs: impl Clone for crate::Peer {} #[cfg(test)] impl crate::Peer {}
        tests.rs: use super::*; impl Peer {}";
    assert_eq!(
        breaches(rules::spread_impls, files),
        ["b.rs has an impl of a::Peer"]
    );
}

#[test]
fn a_cycle_is_found_through_re_exports_globs_and_macros() {
    let files = "
        lib.rs: mod a; mod b; mod c; pub use b::B; pub use c::*;
        a.rs: pub struct A(crate::B);
        b.rs: use super::*; pub struct B; fn f() { c_function() }
        c.rs: pub fn c_function() { assert!(crate::a::A::is_fine()) }";
    assert_eq!(
        breaches(rules::import_cycles, files),
        ["a.rs names b::B, and b.rs names c::c_function, and c.rs names a::A"]
    );
}

#[test]
fn a_parent_may_re_export_a_child_that_names_it_but_not_use_that_child() {
    let with_parent = |parent: &str| {
        let files = format!(
            "lib.rs: mod p;
             p/mod.rs: mod child; pub use child::{{Child, child}}; struct Parent; {parent}
             p/child.rs: pub struct Child(super::Parent); pub fn child() {{}}"
        );
        breaches(rules::import_cycles, &files)
    };
    assert!(with_parent("fn f(child: u8) -> u8 { child }").is_empty());
    assert!(with_parent("#[cfg(test)] fn f(_: Child) {}").is_empty());
    assert_eq!(
        with_parent("fn f(_: Vec<Child>) {}"),
        ["p/child.rs names p::Parent, and p/mod.rs names p::child::Child"]
    );
}

#[test]
fn an_import_that_the_table_does_not_allow_is_found() {
    let table = "| under `src/` | job | uses |\n|---|---|---|\n\
                 | `low/` | x | nothing of ours |\n\
                 | `mid/` | x | low |\n\
                 | `high/` | x | the above, never low |\n\
                 | `cli/`, `lab/` | x | all but mid and high |";
    let files = "
        lib.rs: mod low; mod mid; mod high; mod cli; mod lab; mod new;
        low/mod.rs: pub struct L; fn f(_: crate::mid::M) {}
        mid/mod.rs: pub struct M(crate::low::L); #[cfg(test)] use crate::high::H;
        high/mod.rs: pub struct H(crate::mid::M, crate::low::L);
        cli/mod.rs: use crate::{low::L, lab::Lab}; pub use crate::high::H;
        lab/mod.rs: pub struct Lab;
        new/mod.rs: use crate::low::L;";
    assert_eq!(
        breaches(|it| rules::forbidden_imports(it, table), files),
        [
            "cli/mod.rs names high::H, but cli may not use high",
            "high/mod.rs names low::L, but high may not use low",
            "low/mod.rs names mid::M, but low may not use mid",
            "new is not in the table",
        ]
    );
}

#[test]
fn a_wire_object_outside_the_codec_and_the_decoder_is_found() {
    let files = "
        lib.rs: mod pcep; mod cli; mod pce;
        pcep/mod.rs: pub mod object; mod item; pub use item::Item; pub struct Report(Item);
        pcep/item.rs: pub struct Item(super::object::Msr);
        pcep/object.rs: pub struct Msr;
        cli/mod.rs: mod decode; use crate::pcep::Report;
        cli/decode/mod.rs: use crate::pcep::{Item, object::Msr};
        pce.rs: use crate::pcep::{self, object}; fn f(_: pcep::Item, _: object::Msr) {}";
    assert_eq!(
        breaches(rules::leaked_wire_objects, files),
        [
            "pce.rs names pcep::item::Item",
            "pce.rs names pcep::object::Msr"
        ]
    );
}
