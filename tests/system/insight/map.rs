//! The live map, in a real browser.

use std::collections::BTreeSet;

use serde_json::Value;

use super::browser::{ARROWS, Browser, ENTER};
use super::http::Client;
use super::{GROUP, NO_ECHOES, SOURCE, TV1};
use crate::support::topologies::{FIGURE_1, LINE, PCE};
use crate::support::{Lab, Node, rows, wait_for};

const HTTP: &str = "pce = [{ name = 'pce', config.http.listen = '127.0.0.1:8189' }]";
const URL: &str = "http://127.0.0.1:8189/";

#[test]
fn it_shows_a_channel_and_its_tree_moving_when_a_link_fails() {
    let lab = Lab::up(&[FIGURE_1, HTTP, TV1, NO_ECHOES]);
    let pce = lab.node("pce");
    let members = ["rx-h", "rx-d", "rx-f"].map(|host| lab.node(host).join_source(SOURCE, GROUP));
    let mut sender = lab.node("src").sender(GROUP);
    sender.reach(&members.each_ref());
    sender.size = 1316;
    let (_stream, browser) = (sender.stream(200), Browser::open(&pce, URL));
    browser.wait_text("#summary", "8 routers");
    browser.wait_text("#channels button", "tv1");
    browser.click("#channels button");
    let expect_the_planned_tree = || {
        let both = || {
            let (tree, links) = (pce.ctl("show paths")[0].take(), pce.ctl("show links"));
            let on_tree = rows(&links)
                .iter()
                .filter(|link| rows(&tree["bits"]).contains(&link["bit"]));
            let name = |link: &Value| {
                Vec::from_iter(BTreeSet::from(
                    ["from", "to"].map(|end| link[end].as_str().unwrap()),
                ))
                .join(" - ")
            };
            (
                BTreeSet::from_iter(on_tree.map(name)),
                BTreeSet::from_iter(browser.all("#links .tree", Some("data-link"))),
            )
        };
        wait_for("the tree on the map", both, |(planned, drawn)| {
            planned == drawn
        })
        .0
    };
    let before = expect_the_planned_tree();
    wait_for(
        "each egress's rate",
        || browser.all("#details button", None),
        |all| {
            all.iter()
                .filter(|it| it.starts_with('◆') && it.contains("bit/s"))
                .count()
                == 3
        },
    );
    browser.wait_text("#labels .load", "bit/s");
    browser.screenshot("8-routers");

    let (link, other) = match before.contains("b - g") {
        true => ("b - g", "g"),
        false => ("b - c", "c"),
    };
    assert!(before.contains(link), "{before:?}");
    lab.node("b").sh(&format!("ip link set to-{other} down"));
    browser.wait_text("#labels .down", "✕ down");
    assert_eq!(browser.all("#links .down", Some("data-link")), [link]);
    wait_for("the tree to move", expect_the_planned_tree, |after| {
        !after.contains(link)
    });
    let loads = || {
        (
            browser.all("#labels .load", None).len(),
            browser.all("#links .tree", None).len(),
        )
    };
    wait_for("the load to follow the tree", loads, |(loaded, on_tree)| {
        loaded == on_tree
    });
    browser.wait_text("#problems button", "is down");
    browser.click("#problems button[data-key*='is down']");
    browser.wait_text("#details", "Router b");
    assert_eq!(browser.all(".ring", None).len(), 2);
    browser.screenshot("8-routers-failed");
    let origins = browser.evaluate(
        "[...new Set(performance.getEntriesByType('resource').map(it => new URL(it.name).origin))]",
    );
    assert_eq!(rows(&origins), [URL.trim_end_matches('/')]);
    browser.expect_empty_log();

    pce.kill();
    browser.wait_text("#summary", "does not answer");
    pce.start();
    browser.wait_text("#summary", "8 routers");
}

/// A PCE alone, with a topology file: a ring of `core` routers with chords, and the rest hung from it.
fn drawn_domain(core: usize, routers: usize, last_name: &str) -> (Lab, Node, Browser) {
    let lab = Lab::up(&[
        PCE,
        HTTP,
        "lab.stopped = ['a']\nrouter = [{ name = 'a', bfr-prefix = '192.0.2.1' }]",
    ]);
    let (pce, mut text) = (
        lab.node("pce"),
        "sub-domain = [{ id = 0, bsl = 4096 }]\n".to_string(),
    );
    let name = |n: usize| {
        if n == routers - 1 {
            last_name.into()
        } else {
            format!("r{n}")
        }
    };
    let mut bits = (routers + 1..).step_by(2);
    // One set has no room for two links from each of 1,000.
    let has_two = |n: usize| n >= core && n < core + 500;
    for n in 0..routers {
        text += &format!(
            "[[router]]\nname = '{}'\nbfr-prefix = '10.99.{}.{}'\nbfr-id = {3}\ndecap = [{3}]\n",
            name(n),
            n / 250,
            n % 250 + 1,
            n + 1
        );
        for peer in [(n + 1) % core]
            .into_iter()
            .chain(has_two(n).then_some(n % core))
        {
            let bit = bits.next().unwrap();
            text += &format!(
                "[[link]]\nends = ['{}', '{}']\nbits = [[{bit}, {}]]\n",
                name(n),
                name(peer),
                bit + 1
            );
        }
    }
    std::fs::write(pce.file("drawn.toml"), text).unwrap();
    pce.reconfigure("pce.topology = 'drawn.toml'");
    let browser = Browser::open(&pce, URL);
    browser.wait_text("#summary", &format!("{routers} routers"));
    (lab, pce, browser)
}

#[test]
fn with_60_routers_each_has_a_place_of_its_own() {
    let (_lab, _pce, browser) = drawn_domain(8, 60, "r59");
    let [xs, ys] = ["cx", "cy"].map(|axis| {
        Vec::from_iter(
            browser
                .all("circle.router", Some(axis))
                .iter()
                .map(|at| at.parse::<f64>().unwrap()),
        )
    });
    let pairs = (0..60).flat_map(|a| (0..a).map(move |b| (a, b)));
    let closest = pairs
        .map(|(a, b)| (xs[a] - xs[b]).hypot(ys[a] - ys[b]))
        .fold(f64::MAX, f64::min);
    browser.screenshot("60-routers");
    assert!(closest > 20.0, "two routers are {closest} pixels apart");
    assert!(browser.all("#labels text", None).len() >= 50);
    browser.expect_empty_log();
}

#[test]
fn with_1000_routers_the_keyboard_finds_one_and_walks_its_links_and_names_stay_text() {
    const NAME: &str = "<img/src=x/onerror=alert(1)>";
    let (_lab, pce, browser) = drawn_domain(40, 1000, "r999");
    pce.reconfigure(&format!(
        "channel = [{{ group = '{GROUP}', name = '{NAME}' }}]"
    ));
    pce.ctl(&format!(
        "path add {NAME} --source {SOURCE} --group {GROUP} --ingress 10.99.0.50 --egress 10.99.3.1"
    ));
    browser.wait_text("#channels", NAME);
    browser.wait_text("#problems", NAME);
    assert_eq!(browser.all("img", None).len(), 0);
    assert_eq!(browser.all(".router", None).len(), 1000);
    browser.screenshot("1000-routers");

    browser.press("/r497");
    browser.wait_text("#found", "r497");
    browser.press(ENTER);
    browser.wait_text("#details h2", "Router r497");
    browser.wait_text("#labels .strong", "r497");
    assert!(browser.all(".router", None).len() < 500);
    browser.screenshot("1000-routers-found");
    let moved = ARROWS
        .iter()
        .map(|arrow| {
            (
                browser.press(arrow),
                browser.all("#details h2", None).remove(0),
            )
                .1
        })
        .find(|title| title != "Router r497");
    assert!(
        ["Router r17", "Router r18"].contains(&moved.as_deref().unwrap()),
        "{moved:?}"
    );
    browser.press("0");
    assert_eq!(browser.all(".router", None).len(), 1000);
    browser.expect_empty_log();
}

#[test]
fn the_lab_brings_the_map_to_the_loopback_of_whoever_asks() {
    let lab = Lab::up(&[LINE, PCE]);
    let (host, command) = (lab.node("rx"), lab.command());
    let words = Vec::from_iter(command.get_args().map(|word| word.to_str().unwrap())).join(" ");
    let name = host.namespace().replace(".rx", "");
    let relay = host.spawn(&format!("bierctl {words} map {name} --port 8000"));
    relay.wait_for_output("http://127.0.0.1:8000/");
    let client = Client::at(&host, 8000);
    assert!(client.get("/").body.contains("<title>bier-pce</title>"));
    assert_eq!(client.get("/api/v1/status").json(200)["routers"], 3);
}
