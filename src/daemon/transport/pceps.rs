//! PCEP over TLS (RFC 8253).
//!
//! Both ends send StartTLS at once, and a session machine hears of the stream only after the
//! handshake. The policy is always strict: there is no way back to plain text. The client checks
//! the server's chain and name; the server checks the client's chain.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{AlertDescription, CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::model::Secret;
use crate::model::stream::TlsIdentity;

const START_TLS: [u8; 4] = [0x20, 13, 0, 4];
const OPEN: u8 = 1;
const ERROR: u8 = 6;
/// StartTLSWait (section 3.3), which may not be less than OpenWait.
const START_TLS_WAIT: Duration = Duration::from_secs(60);
const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
const CLOSE_TIME: Duration = Duration::from_secs(1);

pub enum Role {
    Client(TlsConnector, ServerName<'static>),
    Server(TlsAcceptor),
}

fn roots(ca: &Secret) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for root in certificates(ca, "ca")? {
        roots
            .add(root)
            .map_err(|error| format!("the TLS ca file is unusable: {error}"))?;
    }
    Ok(roots.into())
}

fn private_key(pem: &Secret) -> Result<PrivateKeyDer<'static>, &'static str> {
    // The parser's own error can quote the file.
    PrivateKeyDer::from_pem_slice(pem.expose())
        .map_err(|_| "the TLS key file holds no unencrypted private key in PEM form")
}

fn certificates(pem: &Secret, name: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.expose()).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("the TLS {name} file holds no certificate in PEM form"))
}

#[expect(deprecated, reason = "the other provider needs cmake to build")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn unusable(error: rustls::Error) -> String {
    match error {
        rustls::Error::InconsistentKeys(_) => "the TLS key is not that of the certificate".into(),
        error => format!("the TLS certificate or key is unusable: {error}"),
    }
}

pub fn client(identity: &TlsIdentity, server: IpAddr) -> Result<Role, String> {
    let (roots, chain) = (
        roots(&identity.ca)?,
        certificates(&identity.certificate, "certificate")?,
    );
    let key = private_key(&identity.key)?;
    let name = match &identity.server_name {
        Some(name) => ServerName::try_from(name.clone())
            .map_err(|_| format!("server-name {name:?} is not a host name or an address"))?,
        None => server.into(),
    };
    let config =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = config.map_err(unusable)?.with_root_certificates(roots);
    let config = config.with_client_auth_cert(chain, key).map_err(unusable)?;
    Ok(Role::Client(Arc::new(config).into(), name))
}

pub fn server(identity: &TlsIdentity) -> Result<TlsAcceptor, String> {
    acceptor(Some(&identity.ca), &identity.certificate, &identity.key)
}

/// With a `ca`, a client needs a certificate from it.
pub fn acceptor(
    ca: Option<&Secret>,
    certificate: &Secret,
    key: &Secret,
) -> Result<TlsAcceptor, String> {
    let verifier = match ca.map(roots).transpose()? {
        Some(roots) => WebPkiClientVerifier::builder_with_provider(roots, provider())
            .build()
            .map_err(|error| error.to_string())?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let (chain, key) = (certificates(certificate, "certificate")?, private_key(key)?);
    let config =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = config
        .map_err(unusable)?
        .with_client_cert_verifier(verifier);
    let config = config.with_single_cert(chain, key).map_err(unusable)?;
    Ok(Arc::new(config).into())
}

/// Finds what is wrong with the files before any connection needs them.
pub fn check(identity: &TlsIdentity) -> anyhow::Result<()> {
    let any_server = IpAddr::from([0; 4]);
    client(identity, any_server).map_err(anyhow::Error::msg)?;
    Ok(())
}

pub async fn start(mut socket: TcpStream, role: Role) -> Result<TlsStream<TcpStream>, String> {
    socket.write_all(&START_TLS).await.map_err(explain)?;
    expect_start_tls(&mut socket).await?;
    let handshake = async {
        match role {
            Role::Client(connector, name) => {
                let attempt = connector.connect(name, socket).into_fallible();
                attempt.await.map(TlsStream::from)
            }
            Role::Server(acceptor) => {
                let attempt = acceptor.accept(socket).into_fallible();
                attempt.await.map(TlsStream::from)
            }
        }
    };
    match timeout(HANDSHAKE_TIME, handshake).await {
        Ok(Ok(stream)) => Ok(stream),
        Ok(Err((error, mut socket))) => {
            close_gently(&mut socket, &[]).await;
            Err(explain(error))
        }
        Err(_) => Err("the peer did not finish the TLS handshake".into()),
    }
}

/// Sections 3.2 and 3.3.
async fn expect_start_tls(socket: &mut TcpStream) -> Result<(), String> {
    let mut header = [0; 4];
    let arrived = match timeout(START_TLS_WAIT, socket.read_exact(&mut header)).await {
        Ok(read) => read.map(|_| true).map_err(explain)?,
        Err(_) => false,
    };
    let ([kind, value], cause) = match header {
        _ if !arrived => ([25, 5], "TLS is required, but the peer sent no StartTLS"),
        [first, 13, 0, 4] if first >> 5 == 1 => return Ok(()),
        [_, OPEN, ..] => (
            [1, 1],
            "TLS is required, but the peer opened in plain text; configure TLS at both ends",
        ),
        [_, ERROR, ..] => {
            let mut object = [0; 8];
            let _ = timeout(CLOSE_TIME, socket.read_exact(&mut object)).await;
            let [.., kind, value] = object;
            return Err(format!(
                "the peer refused TLS with PCErr {kind}/{value}; configure TLS at both ends"
            ));
        }
        _ => (
            [25, 2],
            "TLS is required, but the peer's first message was not StartTLS",
        ),
    };
    close_gently(
        socket,
        &[0x20, ERROR, 0, 12, 13, 0x10, 0, 8, 0, 0, kind, value],
    )
    .await;
    Err(cause.into())
}

/// Closes without the reset that unread input would cause, so that the peer learns the reason.
async fn close_gently(socket: &mut TcpStream, last: &[u8]) {
    let close = async {
        socket.write_all(last).await?;
        socket.shutdown().await?;
        tokio::io::copy(socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(CLOSE_TIME, close).await;
}

/// Why a stream ended, in an operator's words.
pub fn explain(error: io::Error) -> String {
    use {AlertDescription as Alert, CertificateError as Bad, rustls::Error as Tls};
    let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            return "the peer closed the connection".into();
        }
        None => return error.to_string(),
        Some(Tls::InvalidCertificate(fault)) => match fault {
            Bad::Expired | Bad::ExpiredContext { .. } => "the peer's certificate has expired",
            Bad::NotValidYet | Bad::NotValidYetContext { .. } => {
                "the peer's certificate is not valid yet; check both clocks"
            }
            Bad::UnknownIssuer | Bad::BadSignature => {
                "the peer's certificate is not signed by our ca"
            }
            Bad::NotValidForNameContext { .. } => {
                &format!("the peer's certificate has the wrong name ({fault}); check server-name")
            }
            _ => &format!("the peer's certificate is refused: {fault}"),
        },
        Some(Tls::NoCertificatesPresented) => "the peer has no certificate",
        Some(Tls::AlertReceived(alert)) => match alert {
            Alert::CertificateExpired => {
                "the peer says our certificate has expired or is not valid yet"
            }
            Alert::UnknownCA | Alert::DecryptError => {
                "the peer says our certificate is not signed by its ca"
            }
            Alert::BadCertificate => "the peer refuses our certificate; check the name in it",
            _ => &format!("the peer sent the alert {alert:?}"),
        },
        Some(other) => &other.to_string(),
    };
    format!("TLS: {cause}")
}
