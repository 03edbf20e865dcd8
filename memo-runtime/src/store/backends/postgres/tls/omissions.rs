//! What libpq checks in a chain, and webpki leaves out.
//!
//! webpki reads only the name, the key and the name constraints of a root, and the key usage of no
//! certificate.

use rustls::CertificateError::{self, InvalidPurpose, UnhandledCriticalExtension};
use rustls::pki_types::UnixTime;
use x509_cert::Version;
use x509_cert::der::Decode;
use x509_cert::der::asn1::BitStringRef;
use x509_cert::der::oid::db::rfc3280::EMAIL_ADDRESS;
use x509_cert::der::oid::db::rfc5280 as ids;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints};

use crate::store::backends::postgres::tls::certificate::Certificate;

/// An old way to state a certificate's purposes, and its bit for servers.
const NETSCAPE_TYPE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1");
const NETSCAPE_SERVER: u8 = 0x40;

/// The extensions that a root may mark as critical.
const UNDERSTOOD: [ObjectIdentifier; 11] = [
    BasicConstraints::OID,
    ExtendedKeyUsage::OID,
    KeyUsage::OID,
    NameConstraints::OID,
    NETSCAPE_TYPE,
    ids::ID_CE_CERTIFICATE_POLICIES,
    ids::ID_CE_CRL_DISTRIBUTION_POINTS,
    ids::ID_CE_INHIBIT_ANY_POLICY,
    ids::ID_CE_POLICY_CONSTRAINTS,
    ids::ID_CE_POLICY_MAPPINGS,
    ids::ID_CE_SUBJECT_ALT_NAME,
];

/// OpenSSL acts on these even if they are not critical: address blocks, AS numbers and proxies.
const UNSUPPORTED: [ObjectIdentifier; 3] = [
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.7"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.8"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.14"),
];

type Checked = Result<(), CertificateError>;

fn ensure(holds: bool, error: CertificateError) -> Checked {
    if holds { Ok(()) } else { Err(error) }
}

/// `chain` goes from the server to the root, which may be the same certificate.
pub(super) fn check(chain: &[&Certificate<'_>], now: UnixTime) -> Checked {
    for (depth, certificate) in chain.iter().enumerate() {
        let mut extensions = certificate.extensions();
        let is_supported = !extensions.any(|own| UNSUPPORTED.contains(&own.extn_id));
        ensure(is_supported, UnhandledCriticalExtension)?;
        // OpenSSL refuses a certificate in which it cannot read these.
        let _ = (certificate.extension::<BasicConstraints>()?, certificate.alternative_names()?);
        match depth {
            0 => check_server(certificate)?,
            _ => check_authority(certificate, &chain[..depth])?,
        }
    }
    let (root, below) = chain.split_last().expect("a chain has the server's certificate");
    check_root(root, below, now)
}

fn check_server(server: &Certificate<'_>) -> Checked {
    let is_for_tls = |usage: KeyUsage| {
        usage.digital_signature() || usage.key_encipherment() || usage.key_agreement()
    };
    ensure(server.extension()?.is_none_or(is_for_tls), InvalidPurpose)?;
    let mut types = server.extensions().filter(|own| own.extn_id == NETSCAPE_TYPE);
    let is_for_servers = types.all(|own| {
        let bits = BitStringRef::from_der(own.extn_value.as_bytes());
        bits.is_ok_and(|bits| {
            bits.raw_bytes().first().is_some_and(|own| own & NETSCAPE_SERVER != 0)
        })
    });
    ensure(is_for_servers, InvalidPurpose)
}

fn check_authority(authority: &Certificate<'_>, below: &[&Certificate<'_>]) -> Checked {
    let usage = authority.extension::<KeyUsage>()?;
    ensure(usage.is_none_or(|usage| usage.key_cert_sign()), InvalidPurpose)?;
    // webpki holds no address in a subject to a constraint on mail addresses.
    let Some(constraints) = authority.extension::<NameConstraints>()? else { return Ok(()) };
    let lists = [constraints.permitted_subtrees, constraints.excluded_subtrees];
    let limits_mail =
        lists.iter().flatten().flatten().any(|own| matches!(own.base, GeneralName::Rfc822Name(_)));
    let has_mail = below.iter().any(|own| own.subject_values(EMAIL_ADDRESS).next().is_some());
    ensure(!(limits_mail && has_mail), UnhandledCriticalExtension)
}

fn check_root(root: &Certificate<'_>, below: &[&Certificate<'_>], now: UnixTime) -> Checked {
    root.check_dates(now.as_secs())?;
    let is_understood =
        root.extensions().all(|own| !own.critical || UNDERSTOOD.contains(&own.extn_id));
    ensure(is_understood, UnhandledCriticalExtension)?;
    let purposes = root.extension::<ExtendedKeyUsage>()?;
    ensure(purposes.is_none_or(|own| own.0.contains(&ids::ID_KP_SERVER_AUTH)), InvalidPurpose)?;

    let Some((_, between)) = below.split_first() else { return Ok(()) };
    let length = between.iter().filter(|own| own.content().subject != own.content().issuer).count();
    let may_issue = match root.extension::<BasicConstraints>()? {
        Some(own) => own.ca && own.path_len_constraint.is_none_or(|most| length <= most.into()),
        // Version 1 has no way to say so. A key usage has been found to allow it.
        None => root.content().version == Version::V1 || root.extension::<KeyUsage>()?.is_some(),
    };
    ensure(may_issue, InvalidPurpose)
}
