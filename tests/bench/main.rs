//! The measurements behind `docs/performance.md`.

fn main() {}
