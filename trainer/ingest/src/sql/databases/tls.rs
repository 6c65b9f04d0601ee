//! Whether a database is reached over TLS, and how much of its certificate is checked.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use std::path::Path;
use std::sync::Arc;

/// The levels that the databases' own clients have, from the weakest up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Disabled,
    Preferred,
    Required,
    VerifyAuthority,
    VerifyName,
}

pub struct Security {
    pub level: Level,
    /// The certificates to trust, at the levels that check any.
    pub authorities: Vec<CertificateDer<'static>>,
}

impl Security {
    pub fn new(mode: Option<&str>, authority: Option<String>, folder: &Path) -> Result<Self> {
        let level = match mode.map(|mode| mode.to_lowercase().replace('_', "-")).as_deref() {
            Some("disable" | "disabled") => Level::Disabled,
            // Both databases' clients check the authority as soon as one is named.
            None | Some("require" | "required") if authority.is_some() => Level::VerifyAuthority,
            None | Some("allow" | "prefer" | "preferred") => Level::Preferred,
            Some("require" | "required") => Level::Required,
            Some("verify-ca") => Level::VerifyAuthority,
            Some("verify-full" | "verify-identity") => Level::VerifyName,
            Some(other) => {
                refuse!("sslmode {} is unknown; use disable, prefer, require, verify-ca or verify-full", quoted(other))
            }
        };
        let authorities = match authority.filter(|path| path != "system") {
            _ if level < Level::VerifyAuthority => Vec::new(),
            Some(path) => CertificateDer::pem_file_iter(folder.join(&path))
                .and_then(Iterator::collect)
                .map_err(|error| bad_input!("the certificate {} cannot be read: {error}", quoted(&path)))?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        require!(
            level < Level::VerifyAuthority || !authorities.is_empty(),
            "there is no certificate to trust; name a PEM file with sslrootcert"
        );
        Ok(Self { level, authorities })
    }

    pub fn client_config(&self) -> Result<ClientConfig> {
        #[allow(deprecated, reason = "our other clients use ring too, and its successor would lengthen the build")]
        let provider = Arc::new(ring::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities.clone());
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier { level: self.level, trusted: self.authorities.clone(), roots, algorithms };
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
    }
}

#[derive(Debug)]
struct Verifier {
    level: Level,
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // A self-signed server is trusted by naming its own certificate.
        if self.level >= Level::VerifyAuthority && !self.trusted.iter().any(|trusted| trusted.as_ref() == own.as_ref())
        {
            let parsed = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)?;
        }
        if self.level == Level::VerifyName {
            verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
