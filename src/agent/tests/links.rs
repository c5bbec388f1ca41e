//! Our own Links message and Merge TLV, by the bytes of `docs/pcep.md`.

use super::*;
use crate::model::tables::Marking;

const LINKS: &str = "T65525[00000002]";
const MERGE: &str = "T65525[00000004]";
/// Bit 10 has a detour to its neighbour, whose decap is bit 2, by bits 266 and 270.
const INSTRUCTION: &str = "M252[ O253.2[00000000 0000000a T3[00000009] T4[00000002 00000009] T5[000007d0 00000000 0000010a 0000010e]] ]";

/// Bits 10 and 266 leave by port 3, whose MTU is 9000.
fn report(flags: u8, flags_of_bit_10: u8) -> String {
    format!(
        "M252[ O253[000000{flags:02x} 00000000 192.0.2.1 T1[000003e8] \
         T2[000000{flags_of_bit_10:02x} 0000000a 00000003 00002328] T2[00000000 0000010a 00000003 00002328]] ]"
    )
}

fn reporting(pces: &str) -> Bench {
    let mut bench = start(&config(pces, ""));
    bench.open(1, &format!("{EVERYTHING} {LINKS}"));
    bench.expect(1, &(report(1, 0) + END_OF_SYNC));
    bench
}

#[test]
fn links_are_reported_and_detours_are_taken_from_the_delegate_alone() {
    let mut bench = reporting(TWO_PCES);
    bench.open(2, &format!("{EVERYTHING} {LINKS}"));
    bench.expect(2, &(report(0, 0) + END_OF_SYNC));
    bench.exchange(2, INSTRUCTION, "");
    bench.exchange(1, INSTRUCTION, &report(1, 2));
    bench.expect(2, &report(0, 2));
    // The return bit alone leaves the detours, and an empty list of the neighbour's bits ends them.
    bench.exchange(1, "M252[ O253.2[00000000 0000000a T3[0000000b]] ]", "");
    bench.exchange(1, "M252[ O253.2[00000000 0000000a T4[]] ]", &report(1, 0));
}

#[test]
fn a_faulty_instruction_is_refused_and_one_for_an_unknown_bit_is_passed_over() {
    let mut bench = reporting(ONE_PCE);
    for detour in [
        "T5[000007d0 00000001 0000010a]",
        "T5[000007d0 00000000 00000000]",
    ] {
        bench.send(1, &format!("M252[ O253.2[00000000 0000000a {detour}] ]"));
        assert_eq!(bench.take(1), [bytes("PCErr[ ERROR[0000 0a 0b] ]")]);
    }
    // The report that follows lets the PCE see what is missing.
    let for_no_bit = INSTRUCTION.replace("0000000a", "0000004d");
    bench.exchange(1, &for_no_bit, &report(1, 0));
}

#[test]
fn a_pce_without_the_extension_has_the_message_refused() {
    let mut bench = synchronised(EVERYTHING, "");
    bench.exchange(1, INSTRUCTION, "PCErr[ ERROR[0000 02 00] ]");
}

#[test]
fn a_second_tree_is_imposed_and_reported_only_on_a_session_that_has_the_extension() {
    let (ero, second) = (ietf_set(0, &[2, 10]), "T65528[00000001 0000010a]");
    for (offered, marking, echoed) in [
        (MERGE, Marking::Numbered { first_sets: 1 }, second),
        ("", Marking::None, ""),
    ] {
        let mut bench = synchronised(&format!("{EVERYTHING} {offered}"), "");
        let message =
            initiate(1, "tv", FLOW, &ero).replace("T17['tv']", &format!("T17['tv'] {second}"));
        bench.exchange(1, &message, &tv_report(1, "099", echoed, &ero));
        let tables = bench.machine.tables.borrow();
        assert_eq!(
            Vec::from_iter(tables.flows.values().map(|tree| tree.marking)),
            [marking]
        );
    }
}
