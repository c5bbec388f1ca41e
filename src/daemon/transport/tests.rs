use std::io::Write;
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::model::stream::{Dial, Protocol};

#[tokio::test]
async fn a_flood_keeps_a_quiet_peer_waiting_for_one_chunk_at_most() {
    let (sender, mut reports) = mpsc::channel(64);
    let mut transport = Transport::new(sender);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut next = async || reports.recv().await.unwrap();
    let mut peers: Vec<TcpStream> = Vec::new();
    for serial in 0..2 {
        let id = StreamId {
            protocol: Protocol::Pcep,
            accepted: false,
            serial,
        };
        let dial = Dial {
            remote: listener.local_addr().unwrap(),
            source_address: None,
            source_port: None,
            md5_key: None,
            tls: None,
        };
        transport.act(id, StreamAction::Connect(Box::new(dial)));
        assert!(matches!(next().await.event, StreamEvent::Opened { .. }));
        peers.push(listener.accept().unwrap().0);
    }

    // The service is busy with the first of three chunks when the keepalive comes.
    peers[0].write_all(&[0; 40_000]).unwrap();
    let first = next().await;
    peers[1].write_all(&[0x20, 2, 0, 4]).unwrap();
    assert_eq!([first.id.serial, next().await.id.serial], [0, 1]);
    drop(first);
    assert_eq!(next().await.id.serial, 0);
}
