//! The chain from a server's certificate to a root.
//!
//! webpki validates the path: signatures, dates, purposes, lengths and name constraints. It would
//! take any path to any trusted certificate, so it is given only the one that libpq would try.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use rustls::{CertificateError, OtherError};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use crate::store::backends::postgres::tls::certificate::Certificate;
use crate::store::backends::postgres::tls::omissions;
use crate::store::backends::postgres::tls::stand_in::StandIn;

/// The most certificates in a chain. webpki allows no more.
const MAX_LENGTH: usize = 8;

/// Checks that `server` leads to one of `trusted` that has signed itself. `sent` are the other
/// certificates that the server has shown.
pub(super) fn verify(
    server: &Certificate<'_>,
    sent: &[Certificate<'_>],
    trusted: &[Certificate<'_>],
    now: UnixTime,
    algorithms: &[&'static dyn SignatureVerificationAlgorithm],
) -> Result<(), CertificateError> {
    let chain = choose(server, sent, trusted, now).ok_or(CertificateError::UnknownIssuer)?;
    omissions::check(&chain, now)?;
    // A server that is its own root has no path.
    let [_, between @ .., root] = &chain[..] else { return Ok(()) };

    let stand_in = StandIn::of(server)?;
    let algorithms: Vec<_> = algorithms.iter().map(|&inner| stand_in.algorithm(inner)).collect();
    let algorithms: Vec<_> = algorithms.iter().map(|algorithm| algorithm as _).collect();
    let anchors = [webpki::anchor_from_trusted_cert(root.der).map_err(translate)?];
    let between: Vec<_> = between.iter().map(|authority| authority.der.clone()).collect();
    // A shorter path would escape the constraints of what it leaves out.
    let is_whole = |path: &VerifiedPath<'_>| {
        let is_whole = path.intermediate_certificates().count() == between.len();
        if is_whole { Ok(()) } else { Err(webpki::Error::UnknownIssuer) }
    };
    let (server, usage) =
        (EndEntityCert::try_from(&stand_in.der).map_err(translate)?, KeyUsage::server_auth());
    server
        .verify_for_usage(&algorithms, &anchors, &between, now, usage, None, Some(&is_whole))
        .map(drop)
        .map_err(translate)
}

/// The chain that OpenSSL builds, from the server to the root. It prefers a trusted issuer to one
/// that was sent, stays among the trusted once it has reached them, and never goes back.
fn choose<'c, 'd>(
    server: &'c Certificate<'d>,
    sent: &'c [Certificate<'d>],
    trusted: &'c [Certificate<'d>],
    now: UnixTime,
) -> Option<Vec<&'c Certificate<'d>>> {
    let (mut chain, mut is_trusted) = (vec![server], false);
    while chain.len() <= MAX_LENGTH {
        let last = *chain.last()?;
        let issuer_among = |candidates: &'c [Certificate<'d>]| {
            let issuers = candidates.iter().filter(|issuer| last.names_as_issuer(issuer));
            issuers.min_by_key(|issuer| issuer.check_dates(now.as_secs()).is_err())
        };
        let trusted_issuer = issuer_among(trusted);
        if last.names_as_issuer(last) {
            return (is_trusted || trusted_issuer?.der == last.der).then_some(chain);
        }
        chain.push(trusted_issuer.or_else(|| issuer_among(sent).filter(|_| !is_trusted))?);
        is_trusted = trusted_issuer.is_some();
    }
    None
}

/// Adds to a client's lone certificate the authorities in `trusted` that lead to a root, as OpenSSL does.
pub(super) fn complete(chain: &mut Vec<CertificateDer<'static>>, trusted: &[CertificateDer<'_>]) {
    let (own, trusted) = (Certificate::parse_all(chain), Certificate::parse_all(trusted));
    let [own] = &own[..] else { return };
    let issuers = std::iter::successors(Some(own), |last| {
        trusted
            .iter()
            .find(|issuer| last.names_as_issuer(issuer) && !issuer.names_as_issuer(issuer))
    });
    let issuers: Vec<_> =
        issuers.take(MAX_LENGTH).skip(1).map(|issuer| issuer.der.to_vec().into()).collect();
    chain.extend(issuers);
}

/// An error that may come from a limit of webpki, and not of the chain, becomes `Other`.
fn translate(error: webpki::Error) -> CertificateError {
    use webpki::Error::{
        CertExpired, CertNotValidYet, EndEntityUsedAsCa, InvalidCertValidity,
        InvalidSignatureForPublicKey, PathLenConstraintViolated, RequiredEkuNotFoundContext,
    };
    match error {
        CertExpired { .. } | InvalidCertValidity => CertificateError::Expired,
        CertNotValidYet { .. } => CertificateError::NotValidYet,
        InvalidSignatureForPublicKey => CertificateError::BadSignature,
        EndEntityUsedAsCa | PathLenConstraintViolated | RequiredEkuNotFoundContext(_) => {
            CertificateError::InvalidPurpose
        }
        error => CertificateError::Other(OtherError(Arc::new(error))),
    }
}
