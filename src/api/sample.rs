//! Metrics, as the state machines hand them over.

/// One value for Prometheus. Labels come from config or from fixed lists, so they are bounded.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    /// In full, but without a counter's `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub counter: bool,
    pub labels: Vec<(&'static str, String)>,
    pub value: u64,
}

impl Sample {
    pub const PROBLEMS: &str = "bier_problems";

    pub fn gauge(name: &'static str, help: &'static str, value: u64) -> Self {
        Self {
            name,
            help,
            counter: false,
            labels: Vec::new(),
            value,
        }
    }

    pub fn counter(name: &'static str, help: &'static str, value: u64) -> Self {
        Self {
            counter: true,
            ..Self::gauge(name, help, value)
        }
    }

    /// What `status` leads with.
    pub fn health(ready: bool, problems: usize) -> [Self; 2] {
        [
            Self::gauge(
                "bier_ready",
                "1 if `bierctl status` says ready.",
                ready.into(),
            ),
            Self::gauge(
                Self::PROBLEMS,
                "Problems that `bierctl status` lists.",
                problems as u64,
            ),
        ]
    }

    pub fn label(mut self, key: &'static str, value: impl ToString) -> Self {
        self.labels.push((key, value.to_string()));
        self
    }
}
