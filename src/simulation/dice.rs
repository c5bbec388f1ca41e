//! Chance that a seed repeats.

use std::sync::Mutex;
use std::thread;

/// Draws numbers from a seed (SplitMix64).
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

/// Runs the first `count` seeds, or those of `BIERD_SEEDS`, and names all that fail.
#[cfg(test)]
pub fn try_seeds(count: u64, simulate: fn(u64)) {
    let seeds = std::env::var("BIERD_SEEDS").unwrap_or(format!("0..{count}"));
    let (first, end) = seeds.split_once("..").expect("BIERD_SEEDS=FIRST..END");
    let fails = |seed: &u64| std::panic::catch_unwind(|| simulate(*seed)).is_err();
    let seeds = Mutex::new(first.parse().unwrap()..end.parse().unwrap());
    let work = || {
        let own = std::iter::from_fn(|| seeds.lock().unwrap().next());
        Vec::from_iter(own.filter(fails).take(20))
    };
    let failed = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        Vec::from_iter(workers.into_iter().flat_map(|it| it.join().unwrap()))
    });
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
