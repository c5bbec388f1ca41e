//! The measurements of `docs/performance.md`. `scripts/bench` runs them.

mod builds;
mod control;
mod forwarding;
mod large_domain;
mod limits;
mod listing;
mod measure;
mod numbering;
mod protection;
mod rates;
mod scaling;
mod soak;
#[allow(dead_code, unused_imports, reason = "the system tests use the rest")]
#[path = "../system/support/mod.rs"]
mod support;
mod traffic;
mod wire;

const SUITES: [(&str, fn()); 12] = [
    ("forwarding", forwarding::run),
    ("native", forwarding::against_multicast_routing),
    ("control", control::run),
    ("protection", protection::run),
    ("scaling", scaling::run),
    ("domain", large_domain::run),
    ("numbering", numbering::run),
    ("traffic", traffic::run),
    ("rates", rates::run),
    ("listing", listing::run),
    ("limits", limits::run),
    ("soak", soak::run),
];

fn main() {
    let mut chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    if chosen.is_empty() {
        chosen.extend(
            SUITES
                .iter()
                .map(|(name, _)| name.to_string())
                .filter(|name| name != "soak" && name != "native"),
        );
    }
    for name in chosen {
        let Some((_, run)) = SUITES.iter().find(|(known, _)| *known == name) else {
            eprintln!(
                "there is no suite {name}; there are {:?}",
                SUITES.map(|(name, _)| name)
            );
            std::process::exit(2);
        };
        println!("\n## {name}\n");
        run();
    }
}
