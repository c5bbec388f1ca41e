//! A certificate authority for one test.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};

use crate::support::Node;

/// The files that `Authority::equip` writes, as a TOML table.
pub const FILES: &str = "{ ca = 'ca.pem', certificate = 'certificate.pem', key = 'key.pem' }";
pub const VALID: [i32; 2] = [2000, 2200];
pub const PCE_NAMES: &[&str] = &["198.51.100.1", "2001:db8:ffff::1", "pce.example"];

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// Makes the node trust this authority, and gives it a certificate.
    pub fn equip(&self, node: &Node, names: &[&str]) {
        fs::write(node.file("ca.pem"), self.0.pem()).unwrap();
        self.certify(node, names, VALID);
    }

    pub fn certify(&self, node: &Node, names: &[&str], [from, until]: [i32; 2]) {
        let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
        let mut params = CertificateParams::new(names).unwrap();
        params.not_before = date_time_ymd(from, 1, 1);
        params.not_after = date_time_ymd(until, 1, 1);
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.0).unwrap();
        fs::write(node.file("certificate.pem"), certificate.pem()).unwrap();
        fs::write(node.file("key.pem"), key.serialize_pem()).unwrap();
    }
}
