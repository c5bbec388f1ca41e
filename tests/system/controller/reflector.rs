//! A scripted route reflector (RFC 4456) between the routers and the PCE.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::support::PATIENCE;

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [
        &[0xff; 16][..],
        &(19 + body.len() as u16).to_be_bytes(),
        &[kind],
        body,
    ]
    .concat()
}

/// AS 65000, no hold timer, identifier 198.51.100.2, and the BGP-LS address family.
fn greet(mut stream: TcpStream) -> TcpStream {
    let open = [
        4, 0xfd, 0xe8, 0, 0, 198, 51, 100, 2, 8, 2, 6, 1, 4, 0x40, 0x04, 0, 71,
    ];
    stream
        .write_all(&[message(1, &open), message(4, &[])].concat())
        .unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The path attributes of the next UPDATE, each whole.
fn next_update(stream: &mut TcpStream) -> Vec<Vec<u8>> {
    loop {
        let mut header = [0; 19];
        stream.read_exact(&mut header).unwrap();
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - 19];
        stream.read_exact(&mut body).unwrap();
        if header[18] == 2 {
            let mut rest = &body[4..];
            let attribute = || {
                let length = match *rest {
                    [flags, _, high, low, ..] if flags & 0x10 != 0 => {
                        4 + usize::from(u16::from_be_bytes([high, low]))
                    }
                    [_, _, length, ..] => 3 + usize::from(length),
                    _ => return None,
                };
                rest.split_off(..length).map(<[u8]>::to_vec)
            };
            return std::iter::from_fn(attribute).collect();
        }
    }
}

fn update(attributes: &[u8]) -> Vec<u8> {
    message(
        2,
        &[
            &[0, 0][..],
            &(attributes.len() as u16).to_be_bytes(),
            attributes,
        ]
        .concat(),
    )
}

/// With ORIGINATOR_ID and CLUSTER_LIST.
fn reflected(attributes: &[Vec<u8>]) -> Vec<u8> {
    update(
        &[
            attributes.concat(),
            vec![0x80, 9, 4, 198, 51, 100, 99, 0x80, 10, 4, 198, 51, 100, 2],
        ]
        .concat(),
    )
}

/// Withdraws what an UPDATE reached.
fn withdrawal(attributes: &[Vec<u8>]) -> Vec<u8> {
    let reach = attributes
        .iter()
        .find(|attribute| attribute[1] == 14)
        .unwrap();
    let value = &reach[if reach[0] & 0x10 != 0 { 4 } else { 3 }..];
    let nlri = &value[5 + usize::from(value[3])..];
    update(
        &[
            &[0x90, 15][..],
            &(3 + nlri.len() as u16).to_be_bytes(),
            &value[..3],
            nlri,
        ]
        .concat(),
    )
}

#[test]
fn it_carries_the_topology_and_a_failure_and_a_lost_client_is_no_failure() {
    let lab = Lab::up(&[
        LINE,
        "link = [{ ends = ['a', 'c'], bits = [[14, 13]], metric = 9 }]
         pce = [{ name = 'pce' }, { name = 'reflector' }]
         lab = { topology = 'bgp-ls', stopped = ['a', 'b', 'c', 'reflector'] }",
    ]);
    let [reflector, pce] = lab.nodes(["reflector", "pce"]);
    let listener = reflector
        .enter(|| TcpListener::bind("198.51.100.2:179"))
        .unwrap();
    let mut to_pce = greet(
        reflector
            .enter(|| TcpStream::connect("198.51.100.1:179"))
            .unwrap(),
    );
    let mut clients = lab.nodes(["a", "b", "c"]).map(|router| {
        router.configure("bgp.neighbors = []");
        router.configure("bgp.neighbors = [{ address = '198.51.100.2', as = 65000 }]\nrouter.neighbor-timeout = 10");
        router.start();
        let mut stream = greet(listener.accept().unwrap().0);
        // Its node and its two links, and then its End-of-RIB.
        let adverts = [(); 3].map(|()| next_update(&mut stream));
        adverts.iter().for_each(|advert| to_pce.write_all(&reflected(advert)).unwrap());
        next_update(&mut stream);
        (stream, adverts)
    });
    pce.wait_ctl("show topology", |topology| {
        topology.to_string().matches("\"up\"").count() == 9
    });
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let (tree, stream) = (
        || pce.ctl("show paths")[0]["bits"].to_string(),
        sender.stream(500),
    );
    assert_eq!(tree(), "[3,10,12]");

    clients[1]
        .1
        .iter()
        .rev()
        .for_each(|advert| to_pce.write_all(&withdrawal(advert)).unwrap());
    pce.wait_ctl("show topology --name b", |topology| {
        topology.to_string().contains("held")
    });
    receiver.wait_more(500);
    assert!(tree() == "[3,10,12]" && receiver.tally().is_clean());

    lab.node("c").sh("ip link set to-b down");
    to_pce
        .write_all(&update(&next_update(&mut clients[2].0).concat()))
        .unwrap();
    wait_for("the repair", tree, |bits| bits == "[3,14]");
    receiver.wait_more(100);
    drop(stream);
}
