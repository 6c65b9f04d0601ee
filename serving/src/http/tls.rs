//! The certificate that every port serves HTTPS with. It can be read again while the server runs.

use crate::setup::options::ServerArgs;
use anyhow::Result;
use arc_swap::ArcSwap;
use crossrec_base::{bad_input, require};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    current: ArcSwap<ServerConfig>,
}

/// No message quotes the files, since either might hold the key.
fn load(chain_file: &Path, key_file: &Path) -> Result<Arc<ServerConfig>> {
    let chain_name = format!("--tls-cert {}", chain_file.display());
    let key_name = format!("--tls-key {}", key_file.display());
    let read = |file: &Path, name: &str| std::fs::read(file).map_err(|error| bad_input!("cannot read {name}: {error}"));
    let chain = CertificateDer::pem_slice_iter(&read(chain_file, &chain_name)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.unwrap_or_default();
    require!(!chain.is_empty(), "{chain_name} holds no certificate; give a PEM file with a block named CERTIFICATE");
    let key = PrivateKeyDer::from_pem_slice(&read(key_file, &key_name)?)
        .map_err(|_| bad_input!("{key_name} holds no private key; give a PEM file without a passphrase"))?;
    // The provider with post-quantum algorithms would add a large C library to the build.
    #[allow(deprecated)]
    let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let built = builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_single_cert(chain, key);
    let mut config = built.map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            bad_input!("{key_name} is not the key of the first certificate in {chain_name}; give a matching pair")
        }
        rustls::Error::InvalidCertificate(cause) => {
            bad_input!("{chain_name} is not usable ({cause}); issue an X.509 v3 certificate")
        }
        _ => bad_input!("{key_name} is not usable; give an RSA key of at least 2048 bits, or an ECDSA or Ed25519 key"),
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

impl Certificate {
    /// Returns `None` if the flags ask for plain HTTP.
    pub fn of(args: &ServerArgs) -> Result<Option<Arc<Self>>> {
        let Some((chain_file, key_file)) = args.tls_cert.clone().zip(args.tls_key.clone()) else { return Ok(None) };
        Ok(Some(Arc::new(Self { current: ArcSwap::new(load(&chain_file, &key_file)?), chain_file, key_file })))
    }

    /// New connections get the files as they are now. If those are bad, the old certificate stays.
    pub fn reload(&self) -> Result<()> {
        load(&self.chain_file, &self.key_file).map(|config| self.current.store(config))
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.current.load_full().into()
    }
}
