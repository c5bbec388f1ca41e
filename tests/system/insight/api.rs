//! The PCE's HTTP API, with curl as its client and outside tools as the judges of its description.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use super::http::{Client, Reply};
use super::{GROUP, NO_ECHOES, SOURCE, TV1};
use crate::sessions::certificates::{Authority, PCE_NAMES};
use crate::support::topologies::{FLOWS, LINE, PCE, WAY_ROUND};
use crate::support::{Lab, Node, PATIENCE, outcome, output, rows, wait_for};

const HTTP: &str = "pce = [{ name = 'pce', config.http.listen = '127.0.0.1:8189' }]";
const TOKEN: &str = "0123456789abcdef-secret";

/// Whether an outside tool finds that a reply fits the description of its operation.
fn fits(pce: &Node, method: &str, name: &str, reply: &Reply) -> Result<String, String> {
    let mut description = Client::at(pce, 8189).get("/api/v1/openapi.json").json(200);
    let responses = description["paths"][format!("/api/v1/{name}")][method]["responses"].clone();
    let response = responses
        .get(reply.status.to_string())
        .unwrap_or(&responses["default"]);
    let schema = &response["content"]["application/json"]["schema"];
    assert!(schema.is_object(), "{method} {name} is not described");
    let whole = json!({ "$schema": "https://json-schema.org/draft/2020-12/schema", "allOf": [schema], "components": description["components"].take() });
    std::fs::write(pce.file("schema.json"), whole.to_string()).unwrap();
    std::fs::write(pce.file("reply.json"), &reply.body).unwrap();
    outcome(
        Command::new("check-jsonschema")
            .arg("--schemafile")
            .arg(pce.file("schema.json"))
            .arg(pce.file("reply.json")),
    )
}

fn give_token(pce: &Node) -> Client {
    std::fs::write(pce.file("token"), format!("\u{feff}{TOKEN} \r\n")).unwrap();
    pce.reconfigure("http.token-file = 'token'");
    Client::at(pce, 8189).with(&["-H", &format!("Authorization: Bearer {TOKEN}")])
}

fn connect(pce: &Node) -> TcpStream {
    let stream = pce.enter(|| TcpStream::connect("127.0.0.1:8189")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn it_gives_what_bierctl_gives_and_its_replies_fit_its_description() {
    let lab = Lab::up(&[
        LINE,
        WAY_ROUND,
        HTTP,
        TV1,
        NO_ECHOES,
        "lab.topology = 'both'",
    ]);
    let (pce, (sender, _receiver)) = (lab.node("pce"), lab.channel(FLOWS[0]));
    let (api, _stream) = (Client::at(&pce, 8189), sender.stream(100));
    std::fs::write(
        pce.file("openapi.json"),
        api.get("/api/v1/openapi.json").body,
    )
    .unwrap();
    output(Command::new("openapi-spec-validator").arg(pce.file("openapi.json")));
    pce.wait_ctl("show channels", |table| {
        table[0]["egress"][0]["rate"].as_u64() > Some(0)
    });

    for table in [
        "pce", "paths", "groups", "sources", "topology", "links", "channels", "bgp", "config",
    ] {
        let both = || {
            (
                api.get(&format!("/api/v1/{table}")),
                pce.ctl(&format!("show {table}")),
            )
        };
        let (reply, shown) = wait_for(table, both, |(reply, shown)| reply.json(200) == *shown);
        assert!(
            shown[0].is_object() || shown.is_object(),
            "{table} is empty"
        );
        fits(&pce, "get", table, &reply).unwrap();
    }
    for (name, query) in [
        ("status", ""),
        ("why", "?name=tv1"),
        ("why", "?source=10.1.0.10&group=232.9.9.9"),
        ("optimize", ""),
    ] {
        let reply = api.get(&format!("/api/v1/{name}{query}"));
        reply.json(200);
        fits(&pce, "get", name, &reply).unwrap();
    }
    fits(&pce, "get", "links", &api.get("/api/v1/links?limit=many")).unwrap();
    let mut wrong = api.get("/api/v1/links");
    wrong.body = wrong.body.replace("\"up\"", "\"sideways\"");
    assert!(fits(&pce, "get", "links", &wrong).is_err());

    let bits = |query: &str| {
        Vec::from_iter(
            rows(&api.get(&format!("/api/v1/links{query}")).json(200))
                .iter()
                .map(|row| row["bit"].clone()),
        )
    };
    let pages = [
        "?limit=3",
        "?limit=3&after=3",
        "?limit=3&after=6",
        "?after=8",
    ]
    .map(bits);
    assert_eq!((pages.concat(), pages[2].len()), (bits(""), 2));
    assert_eq!(bits("?name=d").len(), 4);
    assert_eq!(
        api.get("/api/v1/channels?group=232.2.0.0/16").json(200),
        json!([])
    );

    let mut events = connect(&pce);
    events
        .write_all(b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .unwrap();
    let lines = BufReader::new(events)
        .lines()
        .map(Result::unwrap)
        .take(1000);
    let mut events = lines.filter_map(|line| line.strip_prefix("data: ")?.parse::<Value>().ok());
    assert_eq!(events.next().unwrap()["event"], "monitoring");
    lab.node("b").sh("ip link set to-c down");
    assert!(events.any(|event| event["event"] == "link down"));
}

#[test]
fn a_broadcast_controller_routes_drains_and_optimises_with_a_token() {
    let narrow = "link = []";
    let links = "link = [
      { ends = ['a', 'b'], bits = [[10, 9]], bandwidth = '10M' }, { ends = ['b', 'c'], bits = [[12, 11]] },
      { ends = ['a', 'd'], bits = [[14, 13]], bandwidth = '10M', metric = 5 }, { ends = ['d', 'c'], bits = [[16, 15]] },
    ]";
    let lab = Lab::up(&[LINE, WAY_ROUND, narrow, links, HTTP, NO_ECHOES]);
    let pce = lab.node("pce");
    let path = |n: u8| json!({ "name": format!("cam {n}"), "source": SOURCE, "group": format!("232.1.1.{n}"), "egress": ["c"], "bandwidth": "8M" });
    let reader = Client::at(&pce, 8189);
    reader
        .post("/api/v1/paths", &path(1))
        .refuses(403, "only reads");
    let api = give_token(&pce);
    reader
        .post("/api/v1/paths", &path(1))
        .refuses(401, "Bearer");
    reader
        .with(&["-H", "Authorization: Bearer 0123456789abcdef"])
        .delete("/api/v1/drains?router=b")
        .refuses(401, "wrong");

    // A path that is posted again is replaced, which a controller does until it is served.
    for (n, hops) in [(1, "a → b → c"), (2, "a → d → c")] {
        let reply = wait_for(
            "a path to be up",
            || api.post("/api/v1/paths", &path(n)),
            |reply| reply.status == 201,
        );
        assert_eq!(reply.json(201)[0]["hops"], hops);
        fits(&pce, "post", "paths", &reply).unwrap();
    }
    let _member = lab.channel((SOURCE, GROUP));
    // 8M of payload, with 110 bytes of headers for each 1,316.
    let is_booked = |table: &Value| {
        rows(table)
            .iter()
            .filter(|row| row["booked"] == 8_668_694 && row["state"] == "up")
            .count()
            == 2
    };
    pce.kill();
    pce.start();
    pce.wait_ctl("show paths", is_booked);
    wait_for(
        "a refusal",
        || api.post("/api/v1/paths", &path(3)),
        |reply| reply.status == 202 && reply.body.contains("bandwidth"),
    );
    for n in [3, 2] {
        assert_eq!(
            api.delete(&format!("/api/v1/paths?name=cam%20{n}"))
                .json(200),
            "deleted"
        );
    }
    for (change, cause) in [
        (json!({ "bandwidth": "8MB" }), "8MB"),
        (json!({ "egress": ["nobody"] }), "no router is called"),
        (json!({ "priority": 9 }), "priority"),
        (json!({ "colour": 1 }), "colour"),
    ] {
        let mut wrong = path(4);
        wrong
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        let reply = api.post("/api/v1/paths", &wrong);
        assert!(
            [400, 422].contains(&reply.status) && reply.body.contains(cause),
            "{reply:?}"
        );
    }

    fits(
        &pce,
        "post",
        "drains",
        &api.post("/api/v1/drains", &json!({ "router": "b" })),
    )
    .unwrap();
    wait_for(
        "b to be empty",
        || api.get("/api/v1/drains?router=b").json(200),
        |drain| drain["state"] == "empty",
    );
    assert_eq!(pce.ctl("show paths")[0]["hops"], "a → d → c");
    assert_eq!(api.delete("/api/v1/drains?router=b").json(200), "undrained");
    pce.wait_ctl("show links", |table| {
        rows(table).iter().all(|row| row["state"] == "up")
    });
    fits(
        &pce,
        "post",
        "optimize",
        &api.with(&["-X", "POST"]).get("/api/v1/optimize"),
    )
    .unwrap();
    pce.wait_ctl("show paths", |table| table[0]["hops"] == "a → b → c");
    assert!(!pce.log().contains(TOKEN) && !api.get("/api/v1/config").body.contains(TOKEN));
}

#[test]
fn it_refuses_strangers_and_bounds_bodies_clients_and_time() {
    let lab = Lab::up(&[LINE, PCE, HTTP]);
    let pce = lab.node("pce");
    let api = give_token(&pce);
    let with_header = |header| api.with(&["-H", header]).get("/api/v1/status");
    with_header("Host: pce.example").refuses(403, "`hosts`");
    with_header("Host: 203.0.113.9:8189").refuses(403, "is not this PCE's");
    with_header("Origin: http://elsewhere.example").refuses(403, "another site");
    with_header("Origin: null").refuses(403, "another site");
    with_header("Origin: http://127.0.0.1:8189").json(200);
    pce.reconfigure("http.hosts = ['pce.example']");
    with_header("Host: PCE.example:443").json(200);
    api.get("/api/v1/nothing").refuses(404, "no such URL");
    api.delete("/api/v1/status").refuses(405, "method");
    api.get("/api/v1/paths?grup=232.1.1.1").refuses(400, "grup");
    api.get("/api/v1/why?source=232.1.1.1&group=10.1.0.10")
        .refuses(400, "the source comes first");
    std::fs::write(pce.file("large"), vec![b' '; 300 << 10]).unwrap();
    api.with(&["--json", &format!("@{}", pce.file("large").display())])
        .get("/api/v1/paths")
        .refuses(413, "limit");

    let mut slow_body = connect(&pce);
    let head = format!(
        "POST /api/v1/drains HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{{"
    );
    slow_body.write_all(head.as_bytes()).unwrap();
    let mut idle = Vec::from_iter((0..64).map(|_| connect(&pce)));
    let mut last = idle.pop().unwrap();
    last.write_all(b"GET /api/v1/status HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .unwrap();
    let rest = |mut stream: TcpStream| {
        let mut text = String::new();
        stream
            .read_to_string(&mut text)
            .expect("the PCE to hang up");
        text
    };
    let refusal = rest(last);
    assert!(
        refusal.starts_with("HTTP/1.1 503") && refusal.contains("64 clients"),
        "{refusal}"
    );
    let _member = lab.channel(FLOWS[0]);
    idle.into_iter().for_each(|stream| drop(rest(stream)));
    assert!(rest(slow_body).starts_with("HTTP/1.1 408"));
    api.get("/api/v1/status").json(200);
    assert_eq!(lab.node("a").sh("ss -Hltn"), "");
}

#[test]
fn with_tls_a_client_needs_a_certificate_only_if_there_is_a_ca() {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "pce = [{ name = 'pce', config.http.listen = '198.51.100.1:8189' }]",
    ]);
    let ([a, pce], authority) = (lab.nodes(["a", "pce"]), Authority::new("ca"));
    authority.equip(&pce, PCE_NAMES);
    authority.equip(&a, &["a"]);
    let [ca, certificate, key] =
        ["ca.pem", "certificate.pem", "key.pem"].map(|name| a.file(name).display().to_string());
    let mut api = Client::at(&a, 0).with(&["--cacert", &ca]);
    api.base = "https://198.51.100.1:8189".into();
    pce.reconfigure("http.tls = { certificate = 'certificate.pem', key = 'key.pem' }");
    api.get("/api/v1/status").json(200);
    pce.reconfigure("http.tls.ca = 'ca.pem'");
    assert_eq!(api.get("/api/v1/status").status, 0);
    let known = api.with(&["--cert", &certificate, "--key", &key]);
    known.get("/api/v1/status").json(200);

    std::fs::copy(&key, pce.file("key.pem")).unwrap();
    assert!(
        pce.try_ctl("reload")
            .unwrap_err()
            .contains("not that of the certificate")
    );
    known.get("/api/v1/status").json(200);
}
