//! Checking the server's certificate as libpq does.
//!
//! rustls keeps to the rules of the web. libpq also takes a certificate of version 1, one that is
//! its own authority, and one that has the host only as its common name. The recipes in Postgres's
//! manual make all three.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::store::backends::postgres::chain;

/// What a certificate must meet.
#[derive(Debug)]
pub(super) struct Checks {
    pub(super) roots: Vec<CertificateDer<'static>>,
    /// The host that it must name, if any.
    pub(super) host: Option<String>,
}

/// For one connection. Without checks, that is encrypted and the server may be anyone.
#[derive(Debug)]
pub(super) struct Verifier {
    checks: Option<Checks>,
    algorithms: WebPkiSupportedAlgorithms,
    was_asked: AtomicBool,
}

impl Verifier {
    pub(super) fn new(checks: Option<Checks>, algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { checks, algorithms, was_asked: false.into() }
    }

    /// Whether the server has shown a certificate.
    pub(super) fn was_asked(&self) -> bool {
        self.was_asked.load(Relaxed)
    }
}

fn parse(certificate: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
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
        let Some(Checks { roots, host }) = &self.checks else {
            return Ok(ServerCertVerified::assertion());
        };
        let mut anchors = RootCertStore::empty();
        let is_fit = |issuer: &&CertificateDer<'_>| {
            **issuer == *certificate || !chain::is_disqualified(issuer, now)
        };
        anchors.add_parsable_certificates(roots.iter().filter(is_fit).cloned());
        let intermediates = &intermediates.iter().filter(is_fit).cloned().collect::<Vec<_>>();
        let algorithms = self.algorithms.all;
        let by_the_web = ParsedCertificate::try_from(certificate).and_then(|parsed| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &anchors,
                intermediates,
                now,
                algorithms,
            )
        });
        let parsed = parse(certificate);
        match &parsed {
            Ok(parsed) if by_the_web.is_err() && chain::is_unfit_for_the_web(parsed) => {
                chain::verify(parsed, intermediates, roots, now, algorithms)?;
            }
            _ => by_the_web?,
        }
        // rustls holds only the alternative names to an authority's constraints.
        let is_constrained =
            || roots.iter().chain(intermediates).any(|issuer| chain::constrains_names(issuer));
        match host {
            Some(host) if !names(&parsed?, host, is_constrained) => {
                Err(CertificateError::NotValidForName.into())
            }
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        let key = parse(certificate)?.tbs_certificate.subject_public_key_info;
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms
            .any(|&algorithm| chain::is_signed(algorithm, &key, message, signed.signature()))
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        let key = parse(certificate)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Whether a certificate is for this host. Its common name counts only if it has no alternative
/// name of the host's kind, and no authority constrains names.
fn names(certificate: &Certificate, host: &str, is_constrained: impl FnOnce() -> bool) -> bool {
    let Ok(alternatives) = certificate.tbs_certificate.get::<SubjectAltName>() else {
        return false;
    };
    let address = host.parse::<IpAddr>().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut has_own_kind = false;
    for name in alternatives.into_iter().flat_map(|(_, names)| names.0) {
        match name {
            GeneralName::DnsName(name) if matches(name.as_str(), host) => return true,
            GeneralName::IpAddress(own) if address.as_deref() == Some(own.as_bytes()) => {
                return true;
            }
            GeneralName::DnsName(_) => has_own_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_own_kind |= address.is_some(),
            _ => {}
        }
    }
    let mut attributes =
        certificate.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
    let common_name = common_name.and_then(|name| str::from_utf8(name.value.value()).ok());
    !has_own_kind && common_name.is_some_and(|name| matches(name, host)) && !is_constrained()
}

/// A `*` at the start stands for one label.
fn matches(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
