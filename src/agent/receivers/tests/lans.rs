use super::RecordKind::*;
use super::*;

const ONE: &str = "{ name = 'lan1', receivers = 'querier' }";
const TWO: &str =
    "{ name = 'lan1', receivers = 'querier' }, { name = 'lan2', receivers = 'querier' }";
const G: &str = "239.1.1.1";
const S: &str = "9.0.0.1";

fn lan1(keys: &str) -> String {
    format!("{{ name = 'lan1', receivers = 'querier', {keys} }}")
}

#[test]
fn interfaces_share_a_join_and_filter_apart() {
    let mut rig = Rig::new(TWO);
    rig.report("10.1.0.10", ToExclude, G, &[S]);
    rig.report("10.1.0.11", ToExclude, G, &[S]);
    assert_eq!(rig.deliveries(), "* [1], 9.0.0.1 []");
    let first = rig.log.iter().find_map(|output| match output {
        Output::Delivery(key, _) => Some(key.source),
        _ => None,
    });
    assert_eq!(first, Some(Some(ip(S))), "the exclusion must come first");

    rig.report("10.2.0.10", ToExclude, G, &[]);
    assert_eq!(rig.deliveries(), "* [1, 2], 9.0.0.1 [2]");
    assert_eq!(rig.joins(), "(*,239.1.1.1)");
    assert_eq!(rig.receivers.members(rig.joins.first().unwrap()), 3);

    rig.log.clear();
    rig.report("10.2.0.10", IsExclude, G, &[]);
    assert_eq!(rig.log, [], "a refresh changes and saves nothing");

    rig.wait(261.0);
    assert_eq!((rig.joins(), rig.deliveries()), Default::default());
    assert!(rig.saved.keys().all(|key| key.ends_with("IGMP")));
}

#[test]
fn a_new_join_comes_before_the_leave_that_it_replaces() {
    let mut rig = Rig::new(&lan1("vpn = { rd = '1:1', label = 100 }"));
    rig.report("10.1.0.10", ToExclude, G, &[]);
    rig.log.clear();
    rig.reload(&lan1("vpn = { rd = '1:1', label = 200 }"));
    assert!(rig.log.iter().all(|o| matches!(o, Output::Delivery(..))));
    assert_eq!(rig.deliveries.first_key_value().unwrap().0.label, 200);

    rig.reload(ONE);
    assert!(matches!(rig.log.last(), Some(Output::Leave(_))));
    assert_eq!(rig.joins(), "(*,239.1.1.1)");
}

#[test]
fn leave_delay_keeps_the_join_but_not_the_delivery() {
    let mut rig = Rig::new(&lan1("fast-leave = true, leave-delay = 5"));
    for _ in 0..2 {
        rig.report("10.1.0.10", Allow, G, &[S]);
        rig.report("10.1.0.10", Block, G, &[S]);
        rig.wait(4.9);
        assert_eq!(
            (&*rig.joins(), &*rig.deliveries()),
            ("(9.0.0.1,239.1.1.1)", "")
        );
    }
    rig.wait(0.2);
    assert_eq!((rig.leaves(), &*rig.joins()), (1, ""));
}

#[test]
fn refused_joins_are_counted_and_explained() {
    let keys = "allow-groups = ['232.0.0.0/8'], max-groups = 1, sources = ['8.0.0.0/8']";
    let mut rig = Rig::new(&lan1(keys));
    rig.report("10.1.0.10", Allow, "232.0.0.1", &["8.0.0.1", "10.1.0.9"]);
    rig.report("10.1.0.10", Allow, "232.0.0.2", &[S]);
    rig.report("10.1.0.10", ToExclude, "232.0.0.3", &[]);
    rig.report("10.7.0.10", Allow, "232.0.0.4", &[S]);
    rig.report("10.1.0.10", ToExclude, G, &[]);
    rig.report("10.1.0.10", ToExclude, "224.0.0.251", &[]);
    assert_eq!((rig.joins(), rig.deliveries()), Default::default());
    assert_eq!(
        rig.ignored(),
        r#"{"any-source-in-ssm": 1, "group-limit": 1, "not-allowed": 1, "off-link": 1}"#
    );
    for (source, group, cause) in [
        ("8.0.0.1", "232.0.0.1", "never delivered there"),
        (S, "232.0.0.1", "do not want source"),
        (S, "232.0.0.2", "max-groups"),
        (S, "232.0.0.3", "names no source"),
        (S, "232.0.0.4", "subnets"),
        (S, G, "allow-groups"),
        (S, "232.0.0.5", "no host on lan1"),
    ] {
        let why = rig.why(source, group);
        assert!(why.starts_with("false") && why.contains(cause), "{why}");
    }
    assert!(rig.problems().contains("raise max-groups"));
}

#[test]
fn a_reload_applies_policy_to_present_members() {
    let mut rig = Rig::new(TWO);
    rig.report("10.1.0.10", ToExclude, G, &[]);
    rig.report("10.1.0.10", ToExclude, "238.0.0.1", &[]);
    rig.report("10.2.0.10", ToExclude, "237.0.0.1", &[]);
    rig.reload(&lan1(
        "allow-groups = ['239.0.0.0/8'], ssm-map = [{ group = '239.0.0.0/8', source = '9.0.0.1' }], \
         static-joins = [{ source = '9.0.0.2', group = '232.0.0.0/31' }]",
    ));
    assert_eq!(
        rig.joins(),
        "(9.0.0.2,232.0.0.0) (9.0.0.2,232.0.0.1) (9.0.0.1,239.1.1.1)"
    );
    assert!(rig.saved.keys().all(|key| key.starts_with("group/lan1/")));

    rig.wait(1.0);
    let before = (rig.log.len(), rig.frames.len());
    rig.change_link(1, |link| link.mtu = 9000);
    rig.wait(1.0);
    assert_eq!((rig.log.len(), rig.frames.len()), before);
}

#[test]
fn members_outlast_a_flap_but_not_their_link() {
    let mut rig = Rig::new(ONE);
    rig.report("10.1.0.10", Allow, G, &[S]);
    rig.wait(40.0);
    rig.change_link(1, |link| link.up = false);
    assert_eq!((rig.joins(), rig.deliveries()), Default::default());
    rig.frames.clear();
    rig.change_link(1, |link| link.up = true);
    rig.wait(0.0);
    assert_eq!((&*rig.deliveries(), rig.frames.len()), ("9.0.0.1 [1]", 1));

    rig.change_link(1, |link| link.index = 7);
    rig.wait(0.0);
    assert_eq!((rig.joins(), rig.frames[1].0), ("".into(), 7));
}

#[test]
fn if_querier_delivers_only_once_elected_and_over_a_restart() {
    let mut rig = Rig::new(&lan1("forward = 'if-querier'"));
    rig.report("10.1.0.10", Allow, G, &[S]);
    rig.wait(0.9);
    assert_eq!(
        (&*rig.joins(), &*rig.deliveries()),
        ("(9.0.0.1,239.1.1.1)", "")
    );
    rig.wait(0.1);
    assert_eq!(rig.deliveries(), "9.0.0.1 [1]");
    assert_eq!(rig.restart().deliveries(), "9.0.0.1 [1]");

    rig.query("10.1.0.4");
    assert_eq!(rig.deliveries(), "");
    assert_eq!(rig.restart().deliveries(), "");
    assert!(rig.why(S, G).contains("the querier is 10.1.0.4"));
}

#[test]
fn a_restart_gives_the_same_outputs_and_rewrites_nothing() {
    let mut rig = Rig::new(TWO);
    rig.report("10.1.0.10", ToExclude, G, &["9.0.0.2"]);
    rig.report("10.1.0.11", Allow, G, &[S]);
    rig.report("10.2.0.10", Allow, "232.0.0.1", &[S]);
    rig.wait(2.0);
    let mut again = rig.restart();
    again.wait(40.0);
    assert_eq!(
        (&again.joins, &again.deliveries),
        (&rig.joins, &rig.deliveries)
    );
    assert!(!again.log.iter().any(|o| matches!(o, Output::Save(..))));
    again.wait(5.0);
    assert_eq!(again.joins(), "");

    let mut saved = rig.saved.clone();
    saved.insert("group/lan1/239.9.9.9".into(), Json::of(&7).unwrap());
    saved.insert(
        "group/lan1/10.0.0.1".into(),
        Json::of(&serde_json::json!({ "all-but": [] })).unwrap(),
    );
    saved.insert("group/nonsense".into(), Json::of(&7).unwrap());
    let again = Rig::start(config(ONE), rig.links, saved);
    assert_eq!(
        Vec::from_iter(again.saved.keys()),
        ["group/lan1/239.1.1.1", "group/lan1/IGMP"]
    );
}

#[test]
fn a_listener_is_silent_and_warns_before_groups_age_out() {
    let mut rig = Rig::new("{ name = 'lan1', receivers = 'listen' }");
    rig.query("0.0.0.0");
    rig.report("10.1.0.10", IsInclude, G, &[S]);
    rig.report("10.1.0.10", Block, G, &[S]);
    rig.wait(125.0);
    rig.query("0.0.0.0");
    rig.report("10.1.0.10", IsInclude, G, &[S]);
    rig.wait(180.0);
    assert_eq!(rig.problems(), "", "nobody here uses MLD");
    rig.wait(10.0);
    assert!(rig.problems().contains("no IGMP or MLD querier"));
    assert_eq!((&*rig.deliveries(), rig.frames.len()), ("9.0.0.1 [1]", 0));
}

#[test]
fn upstream_joins_follow_flows_and_config() {
    let flow = |source: &str, group: &str| {
        Flow::new(Rd::GLOBAL, source.parse().ok(), group.parse().unwrap())
    };
    let lan = |on| format!("{{ name = 'lan1', sources = ['10.1.0.0/24'], upstream-join = {on} }}");
    let mut rig = Rig::new(&lan(true));
    for (source, group) in [
        ("10.1.0.9/32", "232.0.0.0/31"),
        ("any", "239.0.0.1/32"),
        ("10.2.0.9/32", "232.0.0.9/32"),
        ("10.1.0.9/32", "232.0.0.0/8"),
    ] {
        rig.receivers
            .set_upstream(rig.now, flow(source, group), true);
    }
    for (next, expected) in [
        (false, [Allow, Allow, ToExclude]),
        (true, [Block, Block, ToInclude]),
    ] {
        rig.wait(2.0);
        let Some((1, Message::Report(_, records))) = rig.frames.pop() else {
            panic!("no report");
        };
        assert_eq!(Vec::from_iter(records.iter().map(|r| r.kind)), expected);
        assert_eq!(rig.problems().contains("232.0.0.0/8"), !next);
        rig.reload(&lan(next));
    }
}

#[test]
fn a_querier_of_another_version_is_a_problem_while_it_lasts() {
    let mut rig = Rig::new(ONE);
    rig.query("10.1.0.9");
    assert_eq!(rig.problems(), "");
    rig.hear("10.1.0.9", Message::Query(general_query(Version::V2)));
    rig.wait(259.0);
    let problems = rig.problems();
    assert!(problems.contains("10.1.0.9 sends IGMPv2") && problems.contains("igmp-version = 2"));
    rig.wait(1.0);
    assert_eq!(rig.problems(), "");
}

#[test]
fn an_off_link_querier_that_stops_delivery_is_a_problem() {
    for (forward, querier, is_problem) in [
        ("if-querier", "10.0.0.1", true),
        ("if-querier", "10.1.0.1", false),
        ("always", "10.0.0.1", false),
    ] {
        let mut rig = Rig::new(&lan1(&format!("forward = '{forward}'")));
        rig.query(querier);
        let named = rig.problems().contains(&format!("querier is {querier}"));
        assert_eq!(named, is_problem, "{forward}, {querier}");
    }
}

#[test]
fn an_ingresss_any_source_join_is_a_member_only_if_its_sources_are_beyond_the_link() {
    for (sources, group, expected) in [
        ("10.1.0.0/25", "239.1.1.1/32", ""),
        ("10.9.0.0/24", "239.1.1.1/32", "(*,239.1.1.1)"),
        ("2001:db8:1::/64", "ff05::1/128", ""),
        ("2001:db8:9::/64", "ff05::1/128", "(*,ff05::1)"),
    ] {
        let lan = format!("{{ name = 'lan1', sources = ['{sources}'], upstream-join = true }}");
        let (mut ingress, mut egress) = (Rig::new(&lan), Rig::new(ONE));
        ingress.change_link(1, |link| {
            link.mac = Some(Mac([2, 9, 0, 0, 0, 9]));
            let addresses = ["10.1.0.9/24", "2001:db8:1::9/64", "fe80::9/64"];
            link.addresses = addresses.map(|net| net.parse().unwrap()).into();
        });
        let flow = Flow::new(Rd::GLOBAL, sources.parse().ok(), group.parse().unwrap());
        ingress.receivers.set_upstream(ingress.now, flow, true);
        ingress.receivers.handle_timeout(ingress.now);
        let Some(Output::Frame(1, report)) = ingress.receivers.poll(ingress.now) else {
            panic!("no report");
        };
        egress.receivers.handle_frame(egress.now, 1, &report);
        egress.drain();
        assert_eq!((&*egress.joins(), &*egress.ignored()), (expected, "{}"));
    }
}

#[test]
fn groups_show_their_version_last_reporter_and_expiry() {
    let mut rig = Rig::new(ONE);
    rig.wait(40.0);
    rig.old_report("10.1.0.10", G);
    rig.wait(60.0);
    assert_eq!(rig.reported(), "IGMPv2 10.1.0.10 200");
    rig.report("10.1.0.11", IsExclude, G, &[]);
    assert_eq!(rig.reported(), "IGMPv2 10.1.0.11 260");
    rig.wait(200.0);
    assert_eq!(rig.reported(), "IGMPv3 10.1.0.11 60");
    rig.report("10.1.0.12", ToInclude, G, &[]);
    assert_eq!(rig.reported(), "IGMPv3 10.1.0.11 2");
}

#[test]
fn past_the_limit_on_delayed_leaves_the_oldest_goes_at_once() {
    let mut rig = Rig::new(&lan1("fast-leave = true, leave-delay = 5"));
    let zap = |rig: &mut Rig, group: &str, sources: &[&str]| {
        rig.report("10.1.0.10", Allow, group, sources);
        rig.report("10.1.0.10", Block, group, sources);
    };
    zap(&mut rig, G, &[S]);
    rig.wait(1.0);
    let sources = Vec::from_iter((0..256).map(|n| format!("9.0.1.{n}")));
    let sources = Vec::from_iter(sources.iter().map(String::as_str));
    for n in 0..merge::MAX_LINGERING / sources.len() {
        assert_eq!(rig.leaves(), 0);
        zap(&mut rig, &format!("232.0.0.{n}"), &sources);
        rig.log.retain(|output| matches!(output, Output::Leave(_)));
    }
    assert_eq!(rig.joins.len(), merge::MAX_LINGERING);
    assert!(matches!(rig.log[..], [Output::Leave(left)] if left.flow.group.addr() == ip(G)));
}
