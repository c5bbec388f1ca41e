//! Runs the target that `BIERD_FUZZ_TARGET` names, after putting its seeds in `BIERD_FUZZ_CORPUS`.

#![no_main]

use std::sync::LazyLock;

use bierd::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("BIERD_FUZZ_TARGET").expect("scripts/fuzz sets BIERD_FUZZ_TARGET");
    let mut targets = TARGETS.into_iter();
    targets
        .find(|target| target.name == name)
        .expect("a known target")
});

fn sow() {
    let corpus = std::env::var("BIERD_FUZZ_CORPUS").expect("scripts/fuzz sets BIERD_FUZZ_CORPUS");
    for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
        std::fs::write(format!("{corpus}/seed-{number}"), seed).expect("a writable corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |data: &[u8]| (TARGET.run)(data));
