//! Whether a database is reached over TLS, and how much of its certificate is checked.

use anyhow::{Result, anyhow};
use crossrec_base::{bad_input, refuse, require};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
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
    /// The certificates to trust. Without any, the server's own is not checked.
    pub authorities: Vec<CertificateDer<'static>>,
}

impl Security {
    /// No message quotes the two values, since a mistyped URL may have put its password into them.
    pub fn new(mode: Option<String>, authority: Option<String>, folder: &Path) -> Result<Self> {
        let trusts_system = authority.as_deref() == Some("system");
        let level = match mode.map(|mode| mode.to_lowercase().replace('_', "-")).as_deref() {
            Some("disable" | "disabled") => Level::Disabled,
            None if trusts_system => Level::VerifyName,
            // Both databases' clients check the authority as soon as one is named.
            None if authority.is_some() => Level::VerifyAuthority,
            None | Some("allow" | "prefer" | "preferred") => Level::Preferred,
            Some("require" | "required") => Level::Required,
            Some("verify-ca") => Level::VerifyAuthority,
            Some("verify-full" | "verify-identity") => Level::VerifyName,
            Some(_) => refuse!("the sslmode is unknown; use disable, prefer, require, verify-ca or verify-full"),
        };
        require!(
            !trusts_system || level == Level::VerifyName,
            "sslrootcert=system needs sslmode=verify-full, since anyone can get a public certificate for some name"
        );
        let is_checked = level >= Level::VerifyAuthority || (level > Level::Disabled && authority.is_some());
        let authorities = match authority {
            _ if !is_checked => Vec::new(),
            Some(path) if !trusts_system => CertificateDer::pem_file_iter(folder.join(path))
                .and_then(Iterator::collect)
                .map_err(|error| bad_input!("the file that sslrootcert names cannot be read: {error}"))?,
            _ => rustls_native_certs::load_native_certs().certs,
        };
        require!(
            !is_checked || !authorities.is_empty(),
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

/// Adds what to do if it was the handshake that failed.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref());
    let Some(cause) = causes.find_map(|cause| cause.downcast_ref::<Error>()) else { return error };
    anyhow!(
        "the TLS handshake failed ({cause}); the server needs TLS 1.2 and an X.509 version 3 certificate that passes \
         what sslmode and sslrootcert ask for. To do without encryption, set sslmode=disable"
    )
}

/// rustls reads the key only from a certificate of version 3, and older versions of OpenSSL write version 1.
fn public_key(certificate: &CertificateDer) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let parts = webpki::anchor_from_trusted_cert(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(webpki::spki_for_anchor(&parts))
}

/// At every level, the server must prove that it has the certificate's key. Channel binding relies on that.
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
        if !self.trusted.is_empty() && !self.trusted.iter().any(|trusted| trusted.as_ref() == own.as_ref()) {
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
        let key = public_key(own)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(own)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
