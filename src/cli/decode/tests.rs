use std::path::Path;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::{Value, json};

use super::*;
use crate::pcep::script::{CHEN, PREFIX, bit_string, bytes, fi, open, our_open};

const KEEPALIVE: &[u8] = &[0x20, 2, 0, 4];
const CLOSE: &[u8] = &[0x20, 7, 0, 12, 15, 0x10, 0, 8, 0, 0, 0, 2];

fn records(arguments: &Arguments, input: &[u8]) -> Vec<Value> {
    let mut records = Vec::new();
    let mut keep = |record| {
        records.push(record);
        Ok(())
    };
    decode(arguments, input, &mut keep).unwrap();
    records
}

fn summary(input: &[u8]) -> Vec<String> {
    let records = records(&Arguments::default(), input);
    let word = |record: &Value| {
        ["fault", "note", "message"]
            .iter()
            .find_map(|key| record[key].as_str())
            .unwrap()
            .to_owned()
    };
    records.iter().map(word).collect()
}

/// One direction of a connection whose sequence numbers wrap, as (offset, bytes).
fn capture(segments: &[(u32, &[u8])]) -> Vec<u8> {
    let mut writer = PcapWriter::new(Vec::new()).unwrap();
    let start = u32::MAX - 5;
    for (sequence, payload, syn) in [(start - 1, &[][..], true)].into_iter().chain(
        segments
            .iter()
            .map(|&(at, bytes)| (start.wrapping_add(at), bytes, false)),
    ) {
        let tcp = PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
            .tcp(4189, 4189, sequence, 1000);
        let mut frame = Vec::new();
        (if syn { tcp.syn() } else { tcp })
            .write(&mut frame, payload)
            .unwrap();
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))
            .unwrap();
    }
    writer.into_writer()
}

#[test]
fn hex_in_any_style_and_raw_bytes_read_alike() {
    let raw = [KEEPALIVE, CLOSE].concat();
    for input in [
        &raw[..],
        b"20020004 2007000C0f10000800000002\r\n",
        b"0x20,0x02,0x00,0x04\n20:07:00:0c:0f:10:00:08:00:00:00:02",
    ] {
        assert_eq!(summary(input), ["Keepalive", "Close"]);
    }
    let odd = decode(&Arguments::default(), &b"2002000"[..], &mut |_| Ok(())).unwrap_err();
    assert!(odd.to_string().contains("pairs of hex digits"));
}

#[test]
fn compressed_input_is_named_with_what_undoes_it() {
    for (compressor, advice) in [("gzip", "zcat FILE"), ("xz", "xzcat FILE")] {
        let input = std::process::Command::new(compressor)
            .output()
            .unwrap()
            .stdout;
        let error = decode(&Arguments::default(), &input[..], &mut |_| Ok(())).unwrap_err();
        assert!(error.to_string().contains(advice), "{error}");
    }
}

#[test]
fn segments_are_joined_whatever_their_order_and_overlap() {
    let bytes = [KEEPALIVE, CLOSE, KEEPALIVE].concat();
    let part = |from: usize, to: usize| (from as u32, &bytes[from..to]);
    let segments = [
        part(0, 2),
        part(9, 20),
        part(0, 2),
        part(1, 6),
        part(5, 11),
        part(9, 20),
    ];
    assert_eq!(
        summary(&capture(&segments)),
        ["Keepalive", "Close", "Keepalive"]
    );
}

#[test]
fn a_hole_and_a_cut_are_named_and_reading_goes_on_after_the_hole() {
    let segments = [
        (0, &CLOSE[..6]),
        (10, &CLOSE[10..]),
        (12, KEEPALIVE),
        (16, &CLOSE[..5]),
    ];
    let expected = [
        "the capture lacks 4 bytes",
        "Keepalive",
        "the input ends 5 bytes into a message",
    ];
    assert_eq!(summary(&capture(&segments)), expected);
}

#[test]
fn a_session_that_turns_to_tls_says_so_once() {
    let segments: [(u32, &[u8]); 3] = [
        (0, &[0x20, 13, 0, 4]),
        (4, &[0x16, 3, 1, 0, 1, 1]),
        (10, KEEPALIVE),
    ];
    assert_eq!(
        summary(&capture(&segments)),
        ["StartTLS", "the rest is encrypted (RFC 8253)"]
    );
}

#[test]
fn a_config_gives_the_code_points_and_a_peers_text_stays_text() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = "router.bfr-prefix = '192.0.2.1'\n[[pce]]\naddress = '192.0.2.9'\ncode-points = { ietf-pst = 9, ietf-ero = 40 }";
    std::fs::write(&file, config).unwrap();
    let initiate =
        b"200c003c 21100014 00000000 00000007 001c0004 00000009 20100010 00000009 00110004 1b5b324a
                     07100014 2810 0100 0000 0000000000000201 0000";
    let configured = Arguments {
        config: Some(file.path().into()),
        ..Arguments::default()
    };
    let record = &records(&configured, initiate)[0];
    assert_eq!(
        text::record(record),
        "PCInitiate\n  SRP: id=7 setup=ietf flags=0x0\n  LSP: plsp-id=0 delegate administrative operational=down name=\\u{1b}[2J flags=0x9\n  \
         ERO: ietf=[{sub-domain=0 si=0 bits=[1,10]}]\n"
    );
    assert!(
        records(&Arguments::default(), initiate)[0]["objects"][2]["object"]["ero"]["foreign"]
            .is_string()
    );
}

#[test]
fn another_vendors_code_points_show_as_flags_and_unknown_tlvs() {
    let input = bytes(&format!(
        "{} PCRpt[ SRP[00000020 00000000 T901[0a0b]] LSP[00001809 T902[01]]
                   MRI[0083 0000 T903[0020 0000 232.1.1.1]]
                   MSR[00000006 0004 0000 'open' {PREFIX} T904[]] ]",
        open("T16[00010005] T34[00000001 02000000 T1[00000803]] T900[ff]")
    ));
    let records = records(&Arguments::default(), &input);
    let tlv = |kind: u16, value: &str| json!({ "type": kind, "inside": null, "value": value });
    assert_eq!(
        records[0]["objects"][0]["raw"],
        json!({
            "stateful-flags": "0x10005",
            "unknown-tlvs": [{ "type": 1, "inside": 34, "value": "00000803" }, tlv(900, "ff")],
        })
    );
    for (at, flags, unknown) in [
        (0, "0x20", tlv(901, "0a0b")),
        (1, "0x809", tlv(902, "01")),
        (2, "0x83", tlv(903, "00200000e8010101")),
        (3, "0x6", tlv(904, "")),
    ] {
        let expected = json!({ "flags": flags, "unknown-tlvs": [unknown] });
        assert_eq!(records[1]["objects"][at]["raw"], expected);
    }
    let text = text::record(&records[1]);
    assert!(
        text.contains("SRP: id=0 setup=rsvp flags=0x20 unknown-tlvs=[{type=901 value=0a0b}]\n"),
        "{text}"
    );
    assert!(!text.contains("open") && !text.contains(&hex::encode("open")));
}

#[test]
fn chens_subobject_is_read_as_sets_when_the_option_or_an_open_says_so() {
    let update = format!(
        "PCUpd[ SRP[00*8 {CHEN}] LSP[00001009] ERO[3f10 0000 01 {} 000000] ]",
        bit_string(64, &[1, 10])
    );
    let sets = json!({ "chen-sets": [{ "sub-domain": 0, "si": 1, "bits": [1, 10] }] });
    let numbers = json!({ "chen-numbers": { "sub-domain": 0, "bits": [256, 2, 256] } });
    for (option, before, expected) in [
        (None, String::new(), &numbers),
        (Some("64"), String::new(), &sets),
        (None, open("T34[00000001 fb000000 T65527[00000801]]"), &sets),
    ] {
        let arguments = Arguments {
            chen_sets: option.map(|text| bsl(text).unwrap()),
            ..Arguments::default()
        };
        let record = records(&arguments, &bytes(&(before + &update)))
            .pop()
            .unwrap();
        assert_eq!(&record["objects"][2]["object"]["ero"], expected);
    }
}

#[test]
fn a_bier_packet_shows_its_bits_label_and_flow() {
    let arguments = Arguments {
        content: Content::Bier,
        ..Arguments::default()
    };
    let packet = b"003e8140 50112345 00020005 0000000000000202 000641ff 45000014 00000000 10110000 0a01000a e8010101";
    let record = &records(&arguments, packet)[0];
    assert_eq!(
        (&record["header"]["bift-id"], &record["header"]["bits"]),
        (&json!(1000), &json!([2, 10]))
    );
    assert_eq!(
        record["payload"],
        json!({ "vpn-label": 100, "source": "10.1.0.10", "group": "232.1.1.1", "length": 20 })
    );
    assert!(text::has_fault(&records(&arguments, &packet[..26])[0]));
}

#[test]
fn a_ping_shows_its_fields() {
    let arguments = Arguments {
        content: Content::Bier,
        ..Arguments::default()
    };
    let packet = bytes(
        "003e81ff 00100000 00050001 00*7 04  10100000 00000024 20030000 0000abcd 00000007 00*16",
    );
    let ping = &records(&arguments, hex::encode(packet).as_bytes())[0]["ping"];
    let fields = ["is-reply", "reply-mode", "handle", "sequence"].map(|name| &ping[name]);
    assert_eq!(json!(fields), json!([false, 3, 0xabcd, 7]));
}

#[test]
fn protection_shows_its_echoes_tunnels_marks_and_messages() {
    let arguments = Arguments {
        content: Content::Bier,
        ..Arguments::default()
    };
    let lines = |packet: &[u8]| text::record(&records(&arguments, packet)[0]);
    let echo = lines(
        b"003e8102 00100000 00050000 0000000000000000 \
          00454301 007d0101 00000003 00000009 0000000100000000",
    );
    let fields = "  echo: other-word=8192257 adjacency=3 sequence=9 token=4294967296\n";
    assert!(echo.contains(fields), "{echo}");

    let tunnel = b"003e81ff 00100000 00010000 0000000000000100 \
          007d0140 50112345 00020005 0000000000000202 00064185 00000007 \
          45000014 00000000 10110000 0a01000a e8010101";
    let record = &records(&arguments, tunnel)[0];
    assert_eq!(record["header"]["bits"], json!([9]));
    assert_eq!(record["detoured"]["bits"], json!([2, 10]));
    let rest = "  mark: is-second-tree epoch=5 sequence=7\n  \
                payload: vpn-label=100 source=10.1.0.10 group=232.1.1.1 length=20\n";
    assert!(lines(tunnel).ends_with(rest), "{}", lines(tunnel));
    assert!(lines(tunnel).contains("  detoured: bift-id=2000 "));

    let links = bytes("M252[ O253.2[00000000 0000000a T3[00000009]] ]");
    let record = &records(&Arguments::default(), &links)[0];
    assert!(!text::has_fault(record), "{record}");
    assert!(text::record(record).contains("bit=10"), "{record}");
}

#[test]
#[ignore = "needs BIERD_SAMPLES"]
fn other_programs_sessions_and_bier_packets_decode() {
    let peers =
        Path::new(&std::env::var("BIERD_SAMPLES").expect("BIERD_SAMPLES names the samples"))
            .join("peers");
    for (name, filter) in [
        ("pcep-frr-freertr", "pcep"),
        ("pcep-frr-pola", "pcep"),
        ("bier-freertr-ab37", "eth.type == 0xab37"),
        ("bier-freertr-mpls-8847", "mpls || eth.type == 0xab37"),
        ("bier-p4emu-out1", "mpls"),
    ] {
        let file = peers.join(format!("{name}.pcap"));
        let records = records(&Arguments::default(), &std::fs::read(&file).unwrap());
        assert_eq!(
            records.iter().find(|record| text::has_fault(record)),
            None,
            "{name}"
        );
        let mut tshark = std::process::Command::new("tshark");
        let fields = tshark
            .arg("-r")
            .arg(&file)
            .args(["-Y", filter, "-T", "fields", "-e", "pcep.msg"])
            .output()
            .expect("tshark");
        let theirs: usize = String::from_utf8_lossy(&fields.stdout)
            .lines()
            .map(|line| line.split(',').count())
            .sum();
        assert!(
            theirs > 0 && theirs == records.len(),
            "{name}: {} records, and tshark has {theirs}",
            records.len()
        );
    }
}

#[test]
fn the_offer_of_fi_reports_and_a_report_of_fis_are_printed() {
    let report = format!("PCRpt[ SRP[00*8] LSP[00001029] ERO[] {} ]", fi(1, &[2, 10]));
    let records = records(&Arguments::default(), &bytes(&(our_open() + &report)));
    let (open, fi) = (
        &records[0]["objects"][0],
        &records[1]["objects"][3]["object"]["fi"],
    );
    assert_eq!(
        open["object"]["open"]["extensions"],
        json!({ "fi-reports": true, "links": true, "merge": true, "numbering": true, "traffic": true, "insight": true })
    );
    assert_eq!(open["raw"]["extension-flags"], "0x3f");
    assert_eq!(
        (&fi["forward"], &fi["set"]["si"]),
        (&json!(true), &json!(1))
    );
    assert!(text::record(&records[0]).contains("fi-reports"));
}
