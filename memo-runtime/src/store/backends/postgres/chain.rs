//! The chain of trust of a certificate that rustls will not look at: one of version 1, or one that
//! is marked as an authority.
//!
//! It knows only the plainest chains. One with a constraint that it does not check is refused.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Any, Decode, Encode};
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::{Certificate, Version};

/// The most intermediate authorities that are looked at, of those that a server sends.
const MAX_INTERMEDIATES: usize = 8;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

pub(super) fn is_unfit_for_the_web(certificate: &Certificate) -> bool {
    certificate.tbs_certificate.version == Version::V1 || authority_of(certificate).is_some()
}

/// Whether an authority limits the names that it may sign. One that cannot be parsed is assumed to.
pub(super) fn constrains_names(authority: &CertificateDer<'_>) -> bool {
    let Ok(authority) = Certificate::from_der(authority) else { return true };
    let mut extensions = authority.tbs_certificate.extensions.iter().flatten();
    extensions.any(|extension| extension.extn_id == NameConstraints::OID)
}

/// Whether libpq would refuse an authority for what rustls does not look at: a root's dates, or its
/// own word that it signs no certificates.
pub(super) fn is_disqualified(authority: &CertificateDer<'_>, now: UnixTime) -> bool {
    let Ok(authority) = Certificate::from_der(authority) else { return false };
    let content = &authority.tbs_certificate;
    matches!(
        check_alone(&authority, now),
        Err(CertificateError::Expired | CertificateError::NotValidYet)
    ) || matches!(content.get::<BasicConstraints>(), Ok(Some((_, constraints))) if !constraints.ca)
        || matches!(content.get::<KeyUsage>(), Ok(Some((_, usage))) if !usage.key_cert_sign())
}

/// Checks that a server's certificate is one of `roots`, or leads to one.
pub(super) fn verify(
    certificate: &Certificate,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    now: UnixTime,
    algorithms: &[Algorithm],
) -> Result<(), CertificateError> {
    let parse = |list: &[CertificateDer<'_>]| -> Vec<_> {
        list.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
    };
    let (roots, mut intermediates) = (parse(roots), parse(intermediates));
    intermediates.truncate(MAX_INTERMEDIATES);
    check_alone(certificate, now)?;
    if roots.contains(certificate) {
        return Ok(());
    }
    let mut current = certificate.clone();
    // Each round uses up an intermediate.
    for below in 0.. {
        let issued = |issuer: &Certificate, is_root: bool| {
            issuer.tbs_certificate.subject == current.tbs_certificate.issuer
                && may_issue(issuer, is_root, below)
                && check_alone(issuer, now).is_ok()
                && has_signed(issuer, &current, algorithms)
        };
        if roots.iter().any(|root| issued(root, true)) {
            return Ok(());
        }
        let Some(at) = intermediates.iter().position(|issuer| issued(issuer, false)) else { break };
        current = intermediates.swap_remove(at);
    }
    Err(CertificateError::UnknownIssuer)
}

/// Its dates, its purpose, and that it demands nothing which is not checked here.
fn check_alone(certificate: &Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let content = &certificate.tbs_certificate;
    if now.as_secs() < content.validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > content.validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let mut extensions = content.extensions.iter().flatten();
    if extensions.any(|own| {
        own.extn_id == NameConstraints::OID || own.critical && !known.contains(&own.extn_id)
    }) {
        return Err(CertificateError::UnhandledCriticalExtension);
    }
    match content.get::<ExtendedKeyUsage>() {
        Ok(None) => Ok(()),
        Ok(Some((_, purposes))) if purposes.0.contains(&ID_KP_SERVER_AUTH) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose),
    }
}

fn authority_of(certificate: &Certificate) -> Option<BasicConstraints> {
    let (_, constraints) = certificate.tbs_certificate.get::<BasicConstraints>().ok()??;
    constraints.ca.then_some(constraints)
}

/// `below` is how many intermediates stand between it and the server. A root of version 1 cannot
/// say that it is an authority, and is taken for one if it has issued itself.
fn may_issue(issuer: &Certificate, is_root: bool, below: u8) -> bool {
    let content = &issuer.tbs_certificate;
    let is_authority = match authority_of(issuer) {
        Some(constraints) => constraints.path_len_constraint.is_none_or(|most| below <= most),
        None => is_root && content.version == Version::V1 && content.subject == content.issuer,
    };
    is_authority
        && content
            .get::<KeyUsage>()
            .is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()))
}

fn has_signed(issuer: &Certificate, certificate: &Certificate, algorithms: &[Algorithm]) -> bool {
    let (Ok(content), Some(signature)) =
        (certificate.tbs_certificate.to_der(), certificate.signature.as_bytes())
    else {
        return false;
    };
    let key = &issuer.tbs_certificate.subject_public_key_info;
    certificate.signature_algorithm == certificate.tbs_certificate.signature
        && algorithms.iter().any(|&algorithm| {
            is_named(&certificate.signature_algorithm, &algorithm.signature_alg_id())
                && is_signed(algorithm, key, &content, signature)
        })
}

/// Whether `signature` is this key's, over `message`.
pub(super) fn is_signed(
    algorithm: Algorithm,
    key: &SubjectPublicKeyInfoOwned,
    message: &[u8],
    signature: &[u8],
) -> bool {
    is_named(&key.algorithm, &algorithm.public_key_alg_id())
        && key
            .subject_public_key
            .as_bytes()
            .is_some_and(|key| algorithm.verify_signature(key, message, signature).is_ok())
}

/// rustls names an algorithm by the content of its identifier in DER.
fn is_named(identifier: &AlgorithmIdentifierOwned, name: &[u8]) -> bool {
    Any::encode_from(identifier).is_ok_and(|encoded| encoded.value() == name)
}
