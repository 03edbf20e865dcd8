//! Whether a certificate is for a host, by libpq's rules. Those of the web ignore the common name.

use std::net::IpAddr;

use rustls::CertificateError;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::name::GeneralName;

use crate::store::backends::postgres::tls::certificate::Certificate;

/// The first common name counts only if there is no alternative name of the host's kind.
pub(super) fn check(certificate: &Certificate<'_>, host: &str) -> Result<(), CertificateError> {
    let address = host.parse::<IpAddr>().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut has_own_kind = false;
    for name in certificate.alternative_names()? {
        match name {
            GeneralName::DnsName(name) if name.as_bytes().contains(&0) => {
                return Err(CertificateError::BadEncoding);
            }
            GeneralName::DnsName(name) if matches(name.as_str(), host) => return Ok(()),
            GeneralName::IpAddress(own) if address.as_deref() == Some(own.as_bytes()) => {
                return Ok(());
            }
            GeneralName::DnsName(_) => has_own_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_own_kind |= address.is_some(),
            _ => {}
        }
    }
    match certificate.subject_values(COMMON_NAME).next().map(str::from_utf8) {
        Some(Ok(name)) if !has_own_kind && matches(name, host) => Ok(()),
        _ => Err(CertificateError::NotValidForName),
    }
}

/// A `*` at the start stands for one label.
fn matches(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && !domain.is_empty() && domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
