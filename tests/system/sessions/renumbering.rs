//! A reload that changes a router's BFR-prefix, as the controller learns of it from BGP-LS.

use std::fs;

use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, rows};

#[test]
fn the_controller_learns_a_new_prefix_and_router_id_from_one_new_session() {
    let lab = Lab::up(&[LINE, PCE, "lab.topology = 'bgp-ls'"]);
    let [b, c, pce] = lab.nodes(["b", "c", "pce"]);
    c.wait_ctl("show bgp", |bgp| bgp[0]["state"] == "established");
    // Without a router-id of its own, a router takes its BFR-prefix.
    let config = fs::read_to_string(c.config_file()).unwrap();
    fs::write(c.config_file(), config.replace("router-id", "# router-id")).unwrap();
    b.reconfigure("sub-domain.adjacencies = [{ bit = 12, remote-prefix = '192.0.2.33' }]");
    c.reconfigure("router.bfr-prefix = '192.0.2.33'");

    pce.wait_ctl("show bgp", |bgp| {
        rows(bgp).iter().any(|row| row["router-id"] == "192.0.2.33")
    });
    // The router does not clash with its old self, which is gone at once.
    pce.wait_ctl("show topology", |topology| {
        let prefixes = rows(&topology["routers"])
            .iter()
            .map(|row| &row["bfr-prefix"]);
        let mut adjacencies = rows(&topology["adjacencies"]).iter();
        prefixes.eq(&["192.0.2.1", "192.0.2.2", "192.0.2.33"])
            && adjacencies.clone().any(|row| row["bit"] == 12)
            && adjacencies.all(|row| row["state"] == "up")
    });
    assert_eq!(c.ctl("show bgp")[0]["sessions-lost"], 1);
}
