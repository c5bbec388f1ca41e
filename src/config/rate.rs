//! A rate in bits a second, as a number or as people write one.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Typed")]
pub struct Rate(pub u64);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a rate, such as 8000000 or \"8M\"")]
enum Typed {
    Number(f64),
    Text(String),
}

impl TryFrom<Typed> for Rate {
    type Error = String;

    fn try_from(typed: Typed) -> Result<Self, String> {
        let (rate, shown) = match typed {
            Typed::Number(number) => (Some(number), number.to_string()),
            Typed::Text(text) => (parse(&text), format!("{text:?}")),
        };
        let rate = rate.filter(|rate| (1.0..=1e15).contains(rate));
        rate.map(|rate| Self(rate.round() as u64)).ok_or_else(|| {
            format!("{shown} is not a rate: give bits a second, such as \"8M\" or \"1.5 Gbit/s\"")
        })
    }
}

impl std::fmt::Display for Rate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let power = (self.0.max(1).ilog10() / 3).min(4);
        let number = self.0 as f64 / 1000f64.powi(power as i32);
        write!(
            f,
            "{number:.2} {}bit/s",
            ["", "k", "M", "G", "T"][power as usize]
        )
    }
}

/// A capital B is refused, for it may mean bytes.
fn parse(text: &str) -> Option<f64> {
    let text = text.trim();
    let mut units = ["bit/s", "bits/s", "b/s", "bps", "bit", "b"].iter();
    let text = units
        .find_map(|unit| text.strip_suffix(unit))
        .unwrap_or(text);
    let (number, prefix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let prefixes = ["", "k", "m", "g", "t"].iter();
    let mut powers = prefixes.zip(0..);
    let (_, power) = powers.find(|(known, _)| known.eq_ignore_ascii_case(prefix.trim()))?;
    Some(number.trim().parse::<f64>().ok()? * 1000f64.powi(power))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_people_write_them() {
        let read = |text: &str| Rate::try_from(Typed::Text(text.into())).ok();
        for (text, rate) in [
            ("8M", 8_000_000),
            ("1.5 Gbit/s", 1_500_000_000),
            ("500kbps", 500_000),
            (" 64000 ", 64_000),
        ] {
            assert_eq!(read(text), Some(Rate(rate)), "{text}");
        }
        for wrong in ["8 MB/s", "fast", "-1G", "0", "", "1e99"] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
