//! What rustls asks about the server during a handshake.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use webpki::RawPublicKeyEntity;

use crate::store::backends::postgres::tls::certificate::Certificate;
use crate::store::backends::postgres::tls::{chain, host};

/// What a certificate must meet.
#[derive(Debug)]
pub(super) struct Checks {
    pub(super) roots: Vec<CertificateDer<'static>>,
    /// How many the file has. That may be more than `roots`, as OpenSSL reads more forms.
    pub(super) listed: usize,
    /// The host that it must name, if any.
    pub(super) host: Option<String>,
}

/// For one connection. Without checks, that is encrypted and the server may be anyone.
#[derive(Debug)]
pub(in crate::store::backends::postgres) struct Verifier {
    checks: Option<Checks>,
    algorithms: WebPkiSupportedAlgorithms,
    was_asked: AtomicBool,
}

impl Verifier {
    pub(super) fn new(checks: Option<Checks>, algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { checks, algorithms, was_asked: false.into() }
    }

    /// Whether the server has shown a certificate.
    pub(in crate::store::backends::postgres) fn was_asked(&self) -> bool {
        self.was_asked.load(Relaxed)
    }
}

/// webpki reads the key of any certificate that it is told is a root. That trusts nothing.
fn key_of(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let parsed = webpki::anchor_from_trusted_cert(certificate);
    Ok(webpki::spki_for_anchor(&parsed.map_err(|_| CertificateError::BadEncoding)?))
}

type Signature = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.was_asked.store(true, Relaxed);
        if let Some(Checks { roots, listed, host }) = &self.checks {
            let (server, algorithms) = (Certificate::parse(certificate)?, self.algorithms.all);
            let (sent, trusted) =
                (Certificate::parse_all(intermediates), Certificate::parse_all(roots));
            // With a certificate that was passed over, libpq might have found a chain.
            let has_all = sent.len() + trusted.len() >= intermediates.len() + listed;
            chain::verify(&server, &sent, &trusted, now, algorithms)
                .map_err(|error| if has_all { error } else { CertificateError::BadEncoding })?;
            host.iter().try_for_each(|host| host::check(&server, host))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        if Certificate::parse(certificate).is_ok_and(|own| !own.may_sign_handshake()) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let key = key_of(certificate)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|&own| key.verify_signature(own, message, signed.signature()).is_ok())
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(unusable_key()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        verify_tls13_signature_with_raw_key(
            message,
            &key_of(certificate)?,
            signed,
            &self.algorithms,
        )
        .map_err(|_| unusable_key())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The provider does not tell a wrong signature from one by a key that is too short for it.
fn unusable_key() -> Error {
    Error::General("the server's signature is wrong, or its key is not supported".to_owned())
}
