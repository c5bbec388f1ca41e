//! Clocks, samples, and the rows of the tables.

use std::fmt;
use std::fs;

use nix::unistd::Pid;

pub struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Sample {
    pub fn percentile(&self, percent: usize) -> f64 {
        self.0[(self.0.len() - 1) * percent / 100]
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    pub fn against(&self, target: f64) -> String {
        format!("{self} | {target} | {}", verdict(self.median() <= target))
    }
}

/// The median, then the quartiles if there are several values.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, median, high] = [25, 50, 75].map(|percent| self.percentile(percent));
        if self.0.len() == 1 {
            return write!(f, "{median:.2}");
        }
        write!(f, "{median:.2} ({low:.2}–{high:.2})")
    }
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

pub fn heading(columns: &str) {
    println!(
        "| {columns} |\n|{}",
        "---|".repeat(columns.split('|').count())
    );
}

/// In seconds, over all its threads.
pub fn cpu_time(process: Pid) -> f64 {
    seconds(nix::time::clock_getcpuclockid(process).unwrap())
}

pub fn thread_cpu_time() -> f64 {
    seconds(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID)
}

fn seconds(clock: nix::time::ClockId) -> f64 {
    std::time::Duration::from(clock.now().unwrap()).as_secs_f64()
}

/// In MiB. The field is VmRSS for what is resident now, and VmHWM for the most that ever was.
pub fn memory(process: impl fmt::Display, field: &str) -> f64 {
    try_memory(process, field).expect("a running process")
}

/// `None` once the process has ended.
pub fn try_memory(process: impl fmt::Display, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    let kibibytes: f64 = line.split_whitespace().nth(1)?.parse().ok()?;
    Some(kibibytes / 1024.0)
}

/// Makes VmHWM start again from what is resident now (proc_pid_clear_refs(5)).
pub fn forget_peak_memory(process: Pid) {
    fs::write(format!("/proc/{process}/clear_refs"), "5").unwrap();
}

/// A size that the environment may change, for a quick trial.
pub fn size(variable: &str, default: u32) -> u32 {
    match std::env::var(variable).map(|text| text.parse()) {
        Ok(Ok(size @ 1..)) => size,
        Ok(_) => panic!("{variable} must be a positive number"),
        Err(_) => default,
    }
}

/// How many trees the suites `domain` and `listing` make.
pub fn tree_count() -> u32 {
    size("BIERD_BENCH_TREES", 100_000)
}
