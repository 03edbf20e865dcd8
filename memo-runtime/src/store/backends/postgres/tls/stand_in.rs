//! A server's certificate in a form that webpki will validate.
//!
//! libpq takes a certificate of version 1, one that is marked as an authority, and one that has the
//! host only as its common name. The recipes in Postgres's manual make all three. webpki refuses
//! the first two, and holds no common name to an authority's constraints.
//!
//! So webpki gets a copy of version 3, without that mark, and with the common names as alternative
//! names. Nobody has signed the copy. Where webpki asks for its signature to be checked, that is
//! checked against the original, from which all of the copy was made.

use rustls::CertificateError;
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};
use x509_cert::Version;
use x509_cert::der::asn1::{Ia5String, OctetString};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{self, AnyRef, Decode, Encode};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};

use crate::store::backends::postgres::tls::certificate::Certificate;

#[derive(Debug)]
pub(super) struct StandIn {
    pub(super) der: CertificateDer<'static>,
    /// The bytes that a signature covers, in the copy and in the original.
    own_content: Vec<u8>,
    signed_content: Vec<u8>,
}

impl StandIn {
    pub(super) fn of(server: &Certificate<'_>) -> Result<Self, CertificateError> {
        let mut names = server.alternative_names()?;
        if !names.iter().any(|name| matches!(name, GeneralName::DnsName(_))) {
            // As in OpenSSL, a single word or a phrase is not taken for a host.
            let hosts = server.subject_values(COMMON_NAME);
            let hosts = hosts.filter(|name| name.contains(&b'.') && !name.contains(&b' '));
            names.extend(hosts.flat_map(Ia5String::new).map(GeneralName::DnsName));
        }
        Self::with_names(server, names).map_err(|_| CertificateError::BadEncoding)
    }

    fn with_names(server: &Certificate<'_>, names: Vec<GeneralName>) -> der::Result<Self> {
        let extn_value = OctetString::new(SubjectAltName(names).to_der()?)?;
        let names = Extension { extn_id: SubjectAltName::OID, critical: false, extn_value };
        let replaced = [BasicConstraints::OID, SubjectAltName::OID];
        let kept = server.extensions().filter(|own| !replaced.contains(&own.extn_id));
        let mut copy = server.parsed.clone();
        copy.tbs_certificate.version = Version::V3;
        copy.tbs_certificate.extensions = Some(kept.cloned().chain([names]).collect());
        let [signed, ..] = <[AnyRef<'_>; 3]>::from_der(server.der)?;
        Ok(Self {
            der: copy.to_der()?.into(),
            own_content: copy.tbs_certificate.to_der()?,
            signed_content: signed.to_der()?,
        })
    }

    /// `inner`, except that it checks the original in place of this copy.
    pub(super) fn algorithm(
        &self,
        inner: &'static dyn SignatureVerificationAlgorithm,
    ) -> impl SignatureVerificationAlgorithm {
        OfOriginal { stand_in: self, inner }
    }
}

#[derive(Debug)]
struct OfOriginal<'a> {
    stand_in: &'a StandIn,
    inner: &'static dyn SignatureVerificationAlgorithm,
}

impl SignatureVerificationAlgorithm for OfOriginal<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let StandIn { own_content, signed_content, .. } = self.stand_in;
        let message = if message == own_content { signed_content } else { message };
        self.inner.verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.signature_alg_id()
    }
}
