//! Some cards give the kernel the sum of a whole frame (`CHECKSUM_COMPLETE`). A program that edits
//! the frame must keep that sum true, or the stack logs "hw csum failure".

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use aya::programs::{ProgramFd, loaded_programs};

use super::cases::{Case, drain, ports};
use super::{Frame, Rig};

/// The part of `union bpf_attr` for `BPF_PROG_TEST_RUN`.
#[repr(C)]
#[derive(Default)]
struct TestRun {
    program: i32,
    verdict: i32,
    data_sizes: [u32; 2],
    data: [u64; 2],
    repeat_and_duration: [u32; 2],
    context_sizes: [u32; 2],
    context: [u64; 2],
    flags: u32,
    cpu: u32,
}

fn attached_program() -> ProgramFd {
    let words = "-j filter show dev p0 ingress".split(' ');
    let listing = Command::new("tc").args(words).output().unwrap().stdout;
    let filters: serde_json::Value = serde_json::from_slice(&listing).unwrap();
    let id = &filters[1]["options"]["prog"]["id"];
    let mut programs = loaded_programs().flatten();
    programs.find(|it| *id == it.id()).unwrap().fd().unwrap()
}

/// The kernel sums the frame, runs the program, sums it again, and fails if the two disagree.
fn run_with_sum(rig: &Rig, program: &ProgramFd, (port, frame): &Frame) -> io::Result<()> {
    const BPF_PROG_TEST_RUN: i32 = 10;
    const BPF_F_TEST_SKB_CHECKSUM_COMPLETE: u32 = 4;
    // `struct __sk_buff`, as far as `ifindex`.
    let mut context = [0u32; 11];
    context[10] = rig.ifindexes[*port];
    let mut run = TestRun {
        program: program.as_fd().as_raw_fd(),
        data_sizes: [frame.len() as u32, 0],
        data: [frame.as_ptr() as u64, 0],
        context_sizes: [size_of_val(&context) as u32, 0],
        context: [context.as_ptr() as u64, 0],
        flags: BPF_F_TEST_SKB_CHECKSUM_COMPLETE,
        ..TestRun::default()
    };
    // SAFETY: `run` has the kernel's layout, and what it points to outlives the call.
    match unsafe {
        libc::syscall(
            libc::SYS_bpf,
            BPF_PROG_TEST_RUN,
            &raw mut run,
            size_of_val(&run),
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// It needs Linux 6.11.
#[test]
fn the_sum_that_a_card_gave_stays_true_through_each_role() {
    Rig::run(|rig| {
        let mut forwarder = rig.start(super::Backend::Tc, ports(&rig));
        let program = attached_program();
        for seed in 0..60 {
            let mut case = Case::new(seed, &rig, 2);
            case.program(&mut *forwarder, true);
            for _ in 0..20 {
                let frame = case.frame(&mut Vec::new());
                let outcome = run_with_sum(&rig, &program, &frame);
                assert!(outcome.is_ok(), "seed {seed}: {outcome:?} for {frame:02x?}");
            }
            drain(&rig, &*forwarder);
            case.program(&mut *forwarder, false);
        }
        let totals = forwarder.totals();
        let roles = ["ingress", "received", "sent", "delivered"];
        assert!(roles.iter().all(|role| totals[role] > 100), "{totals:?}");
    });
}
