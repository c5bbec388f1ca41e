//! Captures of other people's hosts and routers, against tshark's reading of them.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use pcap_file::pcap::PcapReader;

use super::*;

/// Each column of the comparison, and the tshark fields that can fill it.
const COLUMNS: [&str; 9] = [
    "frame.number",
    "ip.src ipv6.src",
    "igmp.type icmpv6.type",
    "igmp.version",
    "igmp.maddr icmpv6.mld.multicast_address icmpv6.mldr.mar.multicast_address",
    "icmpv6.mldr.mar.record_type",
    "igmp.max_resp icmpv6.mld.maximum_response_code",
    "igmp.qrv icmpv6.mld.flag.qrv",
    "igmp.qqic icmpv6.mld.qqi",
];

fn tshark(file: &Path) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.arg("-r").arg(file).args(["-T", "fields", "-Y"]);
    command.arg("igmp || icmpv6.type in {130, 131, 132, 143}");
    for field in COLUMNS.iter().flat_map(|column| column.split(' ')) {
        command.args(["-e", field]);
    }
    let output = command.output().expect("tshark to be installed");
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let row = |line: &str| {
        let mut fields = line.split('\t');
        let columns =
            COLUMNS.map(|column| fields.by_ref().take(column.split(' ').count()).collect());
        columns.to_vec()
    };
    text.lines().map(row).collect()
}

fn row(number: usize, Packet { from, message, .. }: Packet) -> Vec<String> {
    let family = Family::of(from.address);
    let list = |items: Vec<String>| items.join(",");
    let mut row = vec![String::new(); COLUMNS.len()];
    (row[0], row[1]) = (number.to_string(), from.address.to_string());
    let (version, types) = match message {
        Message::Query(query) => {
            row[4] = query.group.unwrap_or(family.unspecified()).to_string();
            if query.version > Version::V1 {
                row[6] = (query.max_response.as_millis() / [100, 1][family as usize]).to_string();
            }
            if query.version == Version::V3 {
                row[7] = query.robustness.to_string();
                row[8] = query.interval.as_secs().to_string();
            }
            (query.version, ["0x11", "130"])
        }
        Message::Report(version, records) => {
            row[4] = list(records.iter().map(|r| r.group.to_string()).collect());
            match version {
                Version::V1 => {}
                Version::V2 => row[6] = "0".into(),
                Version::V3 => {
                    row[5] = list(records.iter().map(|r| (r.kind as u8).to_string()).collect());
                }
            }
            let types = match (version, records[0].kind) {
                (Version::V1, _) => ["0x12", ""],
                (Version::V2, RecordKind::IsExclude) => ["0x16", "131"],
                (Version::V2, _) => ["0x17", "132"],
                (Version::V3, _) => ["0x22", "143"],
            };
            (version, types)
        }
    };
    row[2] = types[family as usize].into();
    if family == Family::V4 {
        row[3] = version.number(family).to_string();
    }
    row
}

#[test]
#[ignore = "needs BIERD_SAMPLES"]
fn captures_decode_to_what_tshark_reads() {
    let folder = std::env::var("BIERD_SAMPLES").expect("BIERD_SAMPLES to be set");
    for name in ["IGMP_V1", "IGMP_V2", "igmpv3-queries", "icmpv6", "dcb_ets"] {
        let file = Path::new(&folder).join(format!("public/tcpdump/{name}.pcap"));
        let (mut rows, mut unaddressed) = (Vec::new(), Vec::new());
        let mut reader = PcapReader::new(File::open(&file).unwrap()).unwrap();
        for (number, frame) in (1..).zip(std::iter::from_fn(|| {
            Some(reader.next_packet()?.unwrap().data.into_owned())
        })) {
            match decode(&frame) {
                Ok(packet) => rows.extend(packet.map(|packet| row(number, packet))),
                Err(Ignored::NoAddress) => unaddressed.push(number.to_string()),
                Err(cause) => panic!("{name}, frame {number}: {cause:?}"),
            }
        }
        let (from_nowhere, expected): (Vec<_>, Vec<_>) =
            tshark(&file).into_iter().partition(|row| row[1] == "::");
        assert!(!expected.is_empty(), "tshark found nothing in {name}");
        assert_eq!(rows, expected, "{name}");
        assert!(from_nowhere.iter().map(|row| &row[0]).eq(&unaddressed));
    }
}
