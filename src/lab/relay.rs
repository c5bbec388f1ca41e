//! Brings a PCE's HTTP out of its lab.

use std::fs;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use anyhow::{Context, Result};

use super::node::{CONTROLLER, Node};
use super::{netns, overlay};
use crate::config::load_pce;

const USUAL: &str = "[http]\nlisten = '127.0.0.1:8189'";

/// Where the PCE serves HTTP in its own namespace. With no `[http]` it is given one, and `reload` is called.
pub fn address_of(pce: &Node, reload: impl FnOnce() -> Result<()>) -> Result<(SocketAddr, bool)> {
    let file = pce.directory.join(format!("{CONTROLLER}.toml"));
    if load_pce(&file)?.0.http.is_none() {
        let mut config = fs::read_to_string(&file)?.parse()?;
        overlay::merge(&mut config, &USUAL.parse()?);
        fs::write(&file, overlay::render(&config))?;
        reload()?;
    }
    let http = load_pce(&file)?.0.http.context("the PCE has no [http]")?;
    Ok((http.listen, http.tls.is_some()))
}

/// Joins each client to the PCE, until the lab is gone.
pub fn run(listener: &TcpListener, pce: &Node, inside: SocketAddr) -> Result<()> {
    for client in listener.incoming().flatten() {
        let connected = netns::inside(&pce.namespace, || TcpStream::connect(inside));
        // A PCE that is restarting refuses, and the map asks again.
        if let Ok(server) = connected.context("the lab is down")? {
            for (from, to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
                std::thread::spawn(move || {
                    let _ = to
                        .set_nodelay(true)
                        .and_then(|()| io::copy(&mut &from, &mut &to));
                    let _ = to.shutdown(Shutdown::Write);
                });
            }
        }
    }
    Ok(())
}
