use std::time::{Duration, Instant};

use super::configs;
use super::overlay::{merge, render};
use super::plan::Plan;
use super::traffic::{Tally, datagram, number_of};
use crate::config::agent::AgentConfig;
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::config::tests::examples;

fn table(text: &str) -> toml::Table {
    text.parse().unwrap()
}

#[test]
fn an_overlay_reaches_into_lists_of_tables() {
    let mut config = table(
        "pce = [{ address = 'x' }, { address = 'y' }]
         interface = [{ name = 'lan0', sources = [1, 2] }]
         source = [{ prefix = 'p' }]",
    );
    let overlay = "pce.port = 1
         interface = [{ name = 'lan0', sources = [3] }, { name = 'lan1' }]
         source = []";
    merge(&mut config, &table(overlay));
    let merged = "pce = [{ address = 'x', port = 1 }, { address = 'y', port = 1 }]
         interface = [{ name = 'lan0', sources = [3] }, { name = 'lan1' }]
         source = []";
    assert_eq!(config, table(merged));
}

#[test]
fn a_rendered_config_reads_back_the_same() {
    let config = table(
        r#"loose = 1
        router = { name = "a\"b\n", "odd key" = 0.5 }
        pce = [{ tls = { ca = "x" }, members = [{ bit = 1, inner = [{ a = 1 }] }] }]"#,
    );
    assert_eq!(table(&render(&config)), config);
}

#[test]
fn the_underlay_follows_the_metrics_and_ignores_routed_links() {
    let domain = Domain::parse(
        "router = [
           { name = 'a', bfr-prefix = '192.0.2.1' },
           { name = 'b', bfr-prefix = '192.0.2.2' },
           { name = 'c', bfr-prefix = '2001:db8::3' },
         ]
         link = [
           { ends = ['a', 'c'], metric = 3 },
           { ends = ['a', 'b'] },
           { ends = ['b', 'c'] },
           { ends = ['a', 'c'], routed = true },
         ]",
    );
    let domain = domain.unwrap();
    let plan = Plan::new(&domain).unwrap();
    let a = plan.nodes.iter().find(|node| node.name == "a").unwrap();
    let routes: Vec<_> = a
        .routes
        .iter()
        .map(|(to, via)| format!("{to} via {via}"))
        .collect();
    assert_eq!(
        routes,
        ["192.0.2.2 via 10.0.2.2", "2001:db8::3 via 2001:db8:0:2::2"]
    );
}

#[test]
fn a_name_cannot_carry_a_command_or_a_path() {
    for name in ["a b", "a\\nb", "../a", "switch", "much-too-long"] {
        let domain = Domain::parse(&format!(
            "router = [{{ name = \"{name}\", bfr-prefix = '192.0.2.1' }}]"
        ));
        assert!(
            !domain.is_ok_and(|domain| Plan::new(&domain).is_ok()),
            "{name}"
        );
    }
}

#[test]
fn a_tally_tells_each_kind_of_fault_apart() {
    let mut damaged = datagram(9, 20);
    damaged[19] ^= 1;
    let arrivals = [3, 4, 7, 7, 5]
        .map(|number| datagram(number, 20))
        .into_iter()
        .chain([damaged]);
    let (mut tally, start) = (Tally::default(), Instant::now());
    for (bytes, millis) in arrivals.zip([0, 1, 251, 252, 253, 254]) {
        tally.count(number_of(&bytes), start + Duration::from_millis(millis));
    }
    let Tally {
        received,
        lost,
        duplicated,
        reordered,
        damaged,
        ..
    } = tally;
    assert_eq!(
        [received, lost, duplicated, reordered, damaged],
        [4, 1, 1, 1, 1]
    );
    assert_eq!(
        (tally.first, tally.last, tally.longest_gap),
        (Some(3), Some(7), 0.25)
    );
}

#[test]
fn every_example_in_the_manual_gives_its_daemons_configs_that_load() {
    for example in examples(include_str!("../../docs/lab.md")) {
        let domain = Domain::parse(example).unwrap();
        let plan = Plan::new(&domain).unwrap();
        let files = Vec::from_iter(
            plan.nodes
                .iter()
                .filter_map(|node| configs::of(&plan, node)),
        );
        assert_eq!(files.len(), domain.routers.len() + domain.pces.len());
        for (name, config) in files {
            let text = render(&config);
            let outcome = match name.as_str() {
                "bierd.toml" => AgentConfig::parse(&text).map(drop),
                _ => PceConfig::parse(&text).map(drop),
            };
            assert_eq!(outcome, Ok(()), "{text}");
        }
    }
}
