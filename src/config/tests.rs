//! Files that load, and the errors of those that do not.

use std::fs;
use std::net::IpAddr;

use super::agent::AgentConfig;
use super::domain::Domain;
use super::pce::PceConfig;
use super::{load_agent, state_and_pin_dirs};

const AGENT: &str = r#"[router]
bfr-prefix = "192.0.2.1"

[[pce]]
address = "198.51.100.1"

[[sub-domain]]
id = 0
bift-id = 1000
bfr-id = 5
adjacencies = [
  { bit = 5, type = "decap" },
  { bit = 10, type = "connected", interface = "to-b", next-hop = "10.0.1.2" },
  { bit = 11, type = "routed", remote-prefix = "192.0.2.9", bift-id = 1000 },
]

[[interface]]
name = "lan0"
receivers = "querier"
sources = ["10.1.0.0/24"]

[[path]]
name = "tv1"
group = "232.1.1.1"
bits = [10, 12, 2]
"#;

const PCE: &str = r#"[pce]
listen = ["198.51.100.1:4189"]
allow = ["198.51.100.0/24"]

[[source]]
prefix = "10.1.0.0/24"
"#;

const DOMAIN: &str = r#"[[router]]
name = "alpha"
bfr-prefix = "192.0.2.1"
bfr-id = 1

[[router]]
name = "beta"
bfr-prefix = "192.0.2.2"

[[link]]
ends = ["alpha", "beta"]
bits = [[10, 9]]
"#;

/// Each line of `cases` is `text => replacement => line: start of the error`, with `|` for a line
/// break. `$` as the text appends to the file.
#[track_caller]
fn assert_refused<T>(
    parse: fn(&str) -> Result<T, super::error::ConfigError>,
    base: &str,
    cases: &str,
) {
    assert!(parse(base).is_ok());
    let mut wrong = Vec::new();
    for case in cases.trim().lines() {
        let case = case.trim().replace('|', "\n");
        let [right, slip, wanted] = case.split(" => ").collect::<Vec<_>>()[..] else {
            panic!("not a case: {case}");
        };
        let text = match right {
            "$" => format!("{base}{slip}"),
            _ => base.replacen(right, slip, 1),
        };
        let found = parse(&text)
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default();
        if !found.contains(&format!(".toml:{wanted}")) {
            wrong.push(format!("wanted {wanted}\n found {found}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_slip_of_the_hand_is_located_and_explained() {
    let cases = r#"
        bfr-prefix => bfr_prefix => 2: unknown key `bfr_prefix`; did you mean `bfr-prefix`?
        receivers => recievers => 19: unknown key `recievers`; did you mean `receivers`?
        next-hop => nexthop => 13: unknown key `nexthop`; did you mean `next-hop`?
        [[path]] => [[paths]] => 22: unknown key `paths`; did you mean `path`?
        "querier" => "Querier" => 19: interface.receivers: unknown value `Querier`; did you mean `querier`?
        "decap" => "xyz" => 12: sub-domain.adjacencies.type: unknown value `xyz`; expected decap, connected
        bift-id = 1000 => # => 7: sub-domain: missing key `bift-id`
        id = 0 => id = 300 => 8: sub-domain.id: found integer `300`, expected a whole number from 0 to 255
        id = 0 => id = "0" => 8: sub-domain.id: found string "0", expected a whole number
        "querier" => true => 19: interface.receivers: found boolean `true`, expected a word in quotes
        [[pce]] => [[pce]]|tls = "on" => 5: pce.tls: found string "on", expected a table
        $ => [[bgp]]|as = 1 => 26: bgp: found a table, expected a whole number below 2^32; if it is headed [[bgp]], write [bgp]
        [[pce]] => [pce] => 4: pce: found a table, expected a list
        [router] => [[router]] => 1: router: found a table
        "192.0.2.1" => "192.0.2.1/32" => 2: router.bfr-prefix: expected one IP address, with no length
        "192.0.2.1" => 192.0.2.1 => 2: not TOML at column
        10.1.0.0/24 => 10.1.0.1/24 => 20: interface.sources: 10.1.0.1/24 has bits set past its length
        $ => [code-points]|ietf-pts = 9 => 27: code-points.ietf-pts: no such code point; did you mean `ietf-pst`?
    "#;
    assert_refused(AgentConfig::parse, AGENT, cases);
}

#[test]
fn a_router_that_could_not_work_is_refused() {
    let cases = r#"
        "192.0.2.1" => "232.0.0.1" => 2: router.bfr-prefix: 232.0.0.1 is not a unicast address
        [[pce]] => [[pce]]|keepalive = 120 => 4: pce.dead-timer: 120 s would end the session
        [[pce]] => [[pce]]|keepalive = 256 => 5: pce.keepalive: 256 is out of range
        [[pce]] => [[pce]]|offer = ["ietf"]|joins = "mri" => 6: pce.joins: this needs "li"
        [[pce]] => [[pce]]|md5-key-file = "/absent" => 5: pce.md5-key-file: cannot read the file that this names: No such file
        $ => [[pce]]|address = "198.51.100.1" => 27: pce.address: 198.51.100.1:4189 is listed twice
        $ => [code-points]|chen-pst = 250 => 27: code-points.chen-pst: it has the same value as ietf-pst
        bit = 5 => bit = 0 => 12: sub-domain.adjacencies.bit: bits are numbered from 1
        bit = 10 => bit = 257 => 13: sub-domain.adjacencies.bit: 257 is past 256
        , next-hop = "10.0.1.2" =>   => 13: sub-domain.adjacencies.next-hop: type = "connected" needs this key
        "decap" => "decap", metric = 2 => 12: sub-domain.adjacencies.metric: type = "decap" has no use
        "192.0.2.9" => "2001:db8::9" => 14: sub-domain.adjacencies.remote-prefix: a routed copy
        "decap" }, => "decap" },|{ bit = 5, type = "decap" }, => 13: sub-domain.adjacencies: this adjacency is listed twice
        "decap" => "ecmp", members = [{ type = "decap" }] => 12: sub-domain.adjacencies.members.type: a member is
        id = 0 => id = 0|encapsulation = "mpls" => 14: sub-domain.adjacencies.bift-id: under MPLS
        id = 0 => id = 0|mode = "bier" => 12: sub-domain.adjacencies: this needs mode = "te"
        $ => [[sub-domain]]|id = 1|max-si = 1|bift-id = 999 => 29: sub-domain.bift-id: 999 to 1000 overlaps sub-domain 0
        $ => [[sub-domain]]|id = 1|bift-id = 1001 => 17: interface.sub-domain: there are several
        bfr-id = 5 => # => 17: interface: an ingress or egress needs a `bfr-id`
        "lan0" => "lan0"|static-joins = [{ group = "239.0.0.0/8" }] => 19: interface.static-joins: these come to more than 65536
        "lan0" => "lan0"|static-joins = [{ group = "ff05::/16" }] => 19: interface.static-joins: these come to more
        "lan0" => "lan0"|static-joins = [{ group = "232.1.1.1" }] => 19: interface.static-joins.source: 232.1.1.1/32 is source-specific
        "lan0" => "lan0"|vpn = { rd = "1:1", label = 3 } => 19: interface.vpn.label: 3 is out of range
                "lan0" => "lan0"|spread = true => 19: interface.spread: it is for BIER that arrives, and lan0 has no adjacency
        "192.0.2.1" => "192.0.2.1"|forwarder = "userspace"|[[interface]]|name = "to-b"|xdp = true => 6: interface.xdp: XDP is part of the kernel forwarder
        "querier" => "listen"|forward = "if-querier" => 20: interface.forward: "if-querier" needs
        "tv1" => "join/tv1" => 23: path.name: names that start with join/
        "232.1.1.1" => "10.1.1.1" => 24: path.group: 10.1.1.1/32 is not in 224.0.0.0/4
        "232.1.1.1" => "224.0.0.5" => 24: path.group: 224.0.0.5/32 is link-local
        [10, 12, 2] => [12, 2] => 25: path.bits: none of its bits in set 0
        $ => source = "2001:db8::1" => 26: path.source: 2001:db8::1/128 and 232.1.1.1/32 are of different families
        $ => egress = ["192.0.2.6"] => 25: path.bits: give `bits` or `egress`, not both
        $ => [[path]]|name = "tv1"|group = "232.1.1.2"|bits = [10] => 27: path.name: tv1 is listed twice
        $ => [[path]]|name = "tv2"|group = "232.1.1.1"|bits = [10] => 28: path.group: path tv1 already carries (*,232.1.1.1)
        $ => [bgp]|as = 1|hold-time = 2 => 28: bgp.hold-time: it is 0 or at least 3
    "#;
    assert_refused(AgentConfig::parse, AGENT, cases);
}

#[test]
fn a_controller_that_could_not_work_is_refused() {
    let cases = r#"
        :4189 => / => 2: pce.listen: expected an address and a port
        ["198.51.100.0/24"] => [] => 3: pce.allow: give the prefixes
        [pce] => [pce]|topology = "absent.toml" => 2: pce.topology: cannot read absent.toml
        [pce] => [pce]|ask = ["198.51.100.1"] => 2: pce.ask: 198.51.100.1:4189 is this PCE itself
        $ => [[channel]]|group = "232.1.1.1"|bandwidth = "8 MB/s" => 9: channel.bandwidth: "8 MB/s" is not a rate
        $ => [[channel]]|group = "232.1.1.1"|priority = 8 => 9: channel.priority: it must be from 0
        $ => [[channel]]|group = "232.1.1.1"|police = true => 9: channel.police: it needs a bandwidth
        $ => exclude = [1] => 7: source.exclude: expected a router in quotes
        $ => [[source]]|prefix = "10.1.0.0/24" => 8: source.prefix: 10.1.0.0/24 is listed twice
    "#;
    assert_refused(PceConfig::parse, PCE, cases);
}

#[test]
fn a_topology_that_makes_no_sense_is_refused() {
    let cases = r#"
        "beta"] => "betta"] => 11: link.ends: no router is named `betta`; did you mean `beta`?
        "beta"] => "alpha"] => 11: link.ends: a link joins two different routers
        192.0.2.2 => 192.0.2.1 => 8: router.bfr-prefix: 192.0.2.1 is listed twice
        "beta" => "beta"|bfr-id = 1 => 8: router.bfr-id: 1 is listed twice
        [[10, 9]] => [[10]] => 12: link.bits: a list of 1 is too short
        [[10, 9]] => [[10, 300]] => 12: link.bits: 300 is past 256
        $ => [[lan]]|name = "lan0"|routers = ["beta"]|hosts = ["alpha"] => 16: lan.hosts: another node is named `alpha`
    "#;
    assert_refused(Domain::parse, DOMAIN, cases);
}

#[test]
fn more_adjacencies_than_counters_are_refused() {
    let with = |count: u32| {
        let adjacencies: String = (1..=count)
            .map(|bit| format!("{{ bit = {bit}, type = 'decap' }},"))
            .collect();
        AgentConfig::parse(&format!(
            "router.bfr-prefix = '192.0.2.1'\n[[sub-domain]]\nid = 0\nbift-id = 1\nmax-si = 99\nadjacencies = [{adjacencies}]"
        ))
    };
    assert!(with(8192).is_ok());
    assert!(with(8193).unwrap_err().cause.contains("at most 8192"));
}

#[test]
fn a_clash_of_code_points_counts_only_among_the_drafts_offered() {
    let text =
        AGENT.replace("[[pce]]", "[[pce]]\noffer = ['chen']") + "[code-points]\nchen-pst = 250";
    assert!(AgentConfig::parse(&text).is_ok());
}

#[test]
fn a_file_from_windows_loads_with_its_keys() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("bierd.toml");
    let text = AGENT.replace(
        "\"198.51.100.1\"",
        "\"2001:DB8::AB\"\nmd5-key-file = 'md5.key'",
    );
    fs::write(&file, format!("\u{feff}{text}").replace('\n', "\r\n")).unwrap();
    for saved in ["s3 cret", "s3 cret\n", "\u{feff}s3 cret\r\n"] {
        fs::write(directory.path().join("md5.key"), saved).unwrap();
        let pce = &load_agent(&file).unwrap().pces[0];
        assert_eq!(
            pce.address,
            IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, 0xab])
        );
        assert_eq!(
            pce.md5_key_file.as_ref().unwrap().content.expose(),
            b"s3 cret"
        );
    }
    for (saved, cause) in [("\n".into(), "is empty"), ("k".repeat(81), "over 80 bytes")] {
        fs::write(directory.path().join("md5.key"), saved).unwrap();
        let error = load_agent(&file).unwrap_err();
        assert!(
            error.line == Some(6) && error.cause.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn a_file_in_another_encoding_is_named_as_such() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let wide: Vec<u8> = format!("\u{feff}{AGENT}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (bytes, line) in [(&wide[..], 1), (b"[router]\nname = 'Z\xfcrich'", 2)] {
        fs::write(&file, bytes).unwrap();
        let error = load_agent(file.path()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.ends_with("as UTF-8"),
            "{error}"
        );
    }
}

#[test]
fn defaults_that_follow_from_other_keys_are_filled_in() {
    let config = AgentConfig::parse(&format!("{AGENT}[bgp]\nas = 65000")).unwrap();
    assert_eq!(config.bgp.unwrap().router_id, Some([192, 0, 2, 1].into()));
    assert_eq!(*config.router.name, nix::unistd::gethostname().unwrap());
    let (config, _) = PceConfig::parse(&format!("{PCE}[bgp]\nas = 65000")).unwrap();
    assert_eq!(
        config.bgp.unwrap().router_id,
        Some([198, 51, 100, 1].into())
    );
    assert_eq!(
        Domain::parse(DOMAIN).unwrap().sub_domains[0].bsl.bits(),
        256
    );
}

#[test]
fn a_file_that_does_not_load_still_says_what_to_flush() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("bierd.toml");
    let dirs = |text: &[u8]| {
        fs::write(&file, text).unwrap();
        state_and_pin_dirs(&file).ok()
    };
    let pins = "/sys/fs/bpf/bierd";
    for fault in [&b"rooter = 1"[..], b"[broken", b"# Z\xfcrich", b"# pin-dir"] {
        let text = [b"[router]\nstate-dir = 'here'\n", fault].concat();
        let wanted = (directory.path().join("here"), pins.into());
        assert_eq!(dirs(&text), Some(wanted));
    }
    assert_eq!(dirs(b""), Some(("/var/lib/bierd".into(), pins.into())));
    let inline = b"router = { pin-dir = '/a#b', bfr-prefix = 1 }\r\n";
    assert_eq!(dirs(inline), Some(("/var/lib/bierd".into(), "/a#b".into())));
    for unclear in [
        "state_dir = '/a'",
        "pin-dir = 1",
        "pin-dir = ''",
        "pin-dir = /a",
        "state-dir = '/a",
        "[pcep]\npin-dir = '/a'",
    ] {
        let text = format!("[router]\n{unclear}\n");
        assert_eq!(dirs(text.as_bytes()), None, "{unclear}");
    }
}

#[test]
fn a_key_in_place_of_its_file_is_not_repeated() {
    for line in [
        "md5-key-file = 's3cret77'",
        "md5-key-file = 7777",
        "md5-key-file = s3cret77",
        "md5-key = 's3cret77'",
        "tls = { ca = '-----BEGIN 77', certificate = 'a', key = 'a' }",
        "tls = { ca = 'a', certificate = 'a', key = 7777 }",
    ] {
        let text = AGENT.replace("[[pce]]", &format!("[[pce]]\n{line}"));
        let error = AgentConfig::parse(&text).unwrap_err();
        assert!(
            error.line == Some(5) && !error.cause.contains("77"),
            "{error}"
        );
    }
}

/// The TOML blocks of a part of the manual, which must have some.
#[track_caller]
pub fn examples(text: &str) -> Vec<&str> {
    let starts = text.split("```toml\n").skip(1);
    let blocks = Vec::from_iter(starts.filter_map(|rest| rest.split("```").next()));
    assert!(!blocks.is_empty());
    blocks
}

#[test]
fn every_example_in_the_reference_loads() {
    let page = include_str!("../../docs/configuration.md");
    // An example that is only a part of a file takes the tables that it lacks from a whole one.
    let within = |whole: &str, part: &str| {
        let mut table: toml::Table = whole.parse().unwrap();
        table.extend(part.parse::<toml::Table>().unwrap());
        table.to_string()
    };
    let router = AGENT.split("[[interface]]").next().unwrap();
    for section in page.split("\n## ").skip(1) {
        for example in examples(section) {
            let agent = || AgentConfig::parse(&within(router, example)).map(drop);
            let pce = || PceConfig::parse(&within(PCE, example)).map(drop);
            let outcome = match section.lines().next().unwrap() {
                "bierd.toml" => agent(),
                "bier-pce.toml" => pce(),
                "Sections of both daemons" => agent().and(pce()),
                "The topology file" => Domain::parse(example).map(drop),
                other => panic!("what kind of file is under {other:?}?"),
            };
            assert_eq!(outcome, Ok(()), "{example}");
        }
    }
}

#[test]
fn what_was_pasted_from_a_page_is_named() {
    let cases = "
        id = 0 => id\u{a0}= 0 => 8: not TOML at column 3: the line has a special space, U+00A0
        id = 0 => \u{200b}id = 0 => 8: not TOML at column 1: the line has an invisible character
        \"lan0\" => \u{201c}lan0\u{201d} => 18: not TOML at column 8: the line has a curly quote
        [router] => ```toml|[router] => 1: not TOML at column 8: ``` is Markdown
    ";
    assert_refused(AgentConfig::parse, AGENT, cases);
}

#[test]
fn an_exact_name_is_laid_over_its_pattern_and_no_pattern_makes_a_lan_a_core_link() {
    let parse = |interfaces: &str| {
        AgentConfig::parse(&format!(
            "router.bfr-prefix = '192.0.2.1'\ninterface = [{interfaces}]"
        ))
    };
    let config = parse(
        "{ name = 'e*', discover = true, metric = 7 }, { name = 'eth[5-9]', discover = true, metric = 9 },
         { name = 'eth1', bandwidth = '1G' }, { name = 'eth2', sources = ['10.1.0.0/24'] },
         { name = 'eth3', discover = false }, { name = '*9', receivers = 'querier' }",
    );
    let config = config.unwrap();
    for (name, expected) in [
        ("eth0", Some((true, Some(7)))),
        ("eth1", Some((true, Some(7)))),
        ("eth2", Some((false, Some(7)))),
        ("eth3", Some((false, Some(7)))),
        ("eth5", Some((true, Some(9)))),
        ("eth9", Some((false, None))),
        ("wlan0", None),
    ] {
        let found = config
            .interface(name)
            .map(|entry| (entry.discover, entry.metric));
        assert_eq!(found, expected, "{name}");
    }
    for (interfaces, cause) in [
        (
            "{ name = 'e*', discover = true, receivers = 'querier' }",
            "a pattern cannot make a LAN a core link",
        ),
        (
            "{ name = 'e*', discover = true, bandwidth = '8 MB' }",
            "is not a rate",
        ),
        (
            "{ name = 'lan0', receivers = 'querier' }",
            "have an interface `discover`",
        ),
    ] {
        let error = parse(interfaces).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
