//! Measures this build in turn with another, whose programs are in `BIERD_BENCH_AGAINST`.

use std::path::PathBuf;

use crate::measure::{Sample, heading};
use crate::support::with_programs;

pub fn other_programs() -> Option<PathBuf> {
    std::env::var_os("BIERD_BENCH_AGAINST")
        .filter(|folder| !folder.is_empty())
        .map(PathBuf::from)
}

/// The results of each build. `other` is empty if there is no other build.
pub struct Builds<T> {
    pub ours: Vec<T>,
    pub other: Vec<T>,
}

impl<T> Builds<T> {
    /// Runs `measure` this many times for each build. The builds take turns to go first, so that
    /// a drift in the machine's speed favours neither.
    pub fn measure(passes: usize, measure: impl Fn() -> T) -> Self {
        let (mut ours, mut other) = (Vec::new(), Vec::new());
        let measure_other = || other_programs().map(|folder| with_programs(folder, &measure));
        for pass in 0..passes {
            if pass % 2 == 0 {
                ours.push(measure());
                other.extend(measure_other());
            } else {
                other.extend(measure_other());
                ours.push(measure());
            }
        }
        Self { ours, other }
    }

    /// For a measurement with rounds of its own: once, or twice for each of two builds.
    pub fn measure_long(measure: impl Fn() -> T) -> Self {
        Self::measure(if other_programs().is_some() { 2 } else { 1 }, measure)
    }

    /// The cells that end a row, if there is another build: its figure, and ours over it.
    pub fn beside(&self, decimals: usize, figure: impl Fn(&[T]) -> f64) -> String {
        if self.other.is_empty() {
            return String::new();
        }
        let (ours, other) = (figure(&self.ours), figure(&self.other));
        format!(" {other:.decimals$} | {:.2} |", ours / other)
    }
}

/// The heading of a table whose rows end with [`Builds::beside`].
pub fn heading_beside(columns: &str) {
    match other_programs() {
        Some(_) => heading(&format!("{columns} | other build | ours / other build")),
        None => heading(columns),
    }
}

/// Prints a row with the median and quartiles of what `values` takes from each pass.
pub fn print_sample<T>(label: &str, builds: &Builds<T>, values: impl Fn(&T) -> Vec<f64>) {
    let sample = |passes: &[T]| Sample::from_iter(passes.iter().flat_map(&values));
    let beside = builds.beside(2, |passes| sample(passes).median());
    println!("| {label} | {} |{beside}", sample(&builds.ours));
}

/// Prints a row with the mean of one figure from each pass.
pub fn print_mean<T>(label: &str, decimals: usize, builds: &Builds<T>, value: impl Fn(&T) -> f64) {
    let mean = |passes: &[T]| passes.iter().map(&value).sum::<f64>() / passes.len() as f64;
    println!(
        "| {label} | {:.decimals$} |{}",
        mean(&builds.ours),
        builds.beside(decimals, mean)
    );
}
