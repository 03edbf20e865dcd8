//! A parsed certificate, and what OpenSSL reads from one.

use rustls::CertificateError;
use rustls::pki_types::CertificateDer;
use x509_cert::certificate::{CertificateInner, Raw, TbsCertificateInner};
use x509_cert::der::oid::db::rfc5912::RSA_ENCRYPTION;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{AnyRef, Decode, DecodeOwned, Tagged};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, KeyUsage, SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::name::Name;

/// OpenSSL ignores case, spacing and the type of string. webpki then refuses such a chain.
fn is_same_name(one: &Name, other: &Name) -> bool {
    let [one, other] = [one, other].map(|name| name.to_string().to_ascii_lowercase());
    one.split_whitespace().eq(other.split_whitespace())
}

pub(super) struct Certificate<'a> {
    pub(super) der: &'a CertificateDer<'a>,
    pub(super) parsed: CertificateInner<Raw>,
}

impl<'a> Certificate<'a> {
    /// Those of a list that can be parsed.
    pub(super) fn parse_all(list: &'a [CertificateDer<'a>]) -> Vec<Self> {
        list.iter().flat_map(Self::parse).collect()
    }

    pub(super) fn parse(der: &'a CertificateDer<'a>) -> Result<Self, CertificateError> {
        let parsed = CertificateInner::from_der(der).map_err(|_| CertificateError::BadEncoding)?;
        Ok(Self { der, parsed })
    }

    /// The part that its issuer has signed.
    pub(super) fn content(&self) -> &TbsCertificateInner<Raw> {
        &self.parsed.tbs_certificate
    }

    pub(super) fn extensions(&self) -> impl Iterator<Item = &Extension> {
        self.content().extensions.iter().flatten()
    }

    /// It fails if the extension is malformed, or is there twice.
    pub(super) fn extension<T: DecodeOwned + AssociatedOid>(
        &self,
    ) -> Result<Option<T>, CertificateError> {
        let found = self.content().get().map_err(|_| CertificateError::BadEncoding)?;
        Ok(found.map(|(_, extension)| extension))
    }

    pub(super) fn alternative_names(&self) -> Result<Vec<GeneralName>, CertificateError> {
        Ok(self.extension::<SubjectAltName>()?.unwrap_or_default().0)
    }

    /// The values that its subject has for one attribute, such as the common name.
    pub(super) fn subject_values(&self, name: ObjectIdentifier) -> impl Iterator<Item = &[u8]> {
        let attributes = self.content().subject.0.iter().flat_map(|part| part.0.iter());
        attributes.filter(move |own| own.oid == name).map(|own| own.value.value())
    }

    /// Whether it claims that `issuer` has signed it. No signature is checked.
    pub(super) fn names_as_issuer(&self, issuer: &Self) -> bool {
        let (own, theirs) = (self.content(), issuer.content());
        // The first arcs tell RSA, ECDSA and EdDSA apart, for keys and signatures alike.
        let key_arcs = theirs.subject_public_key_info.algorithm.oid.arcs();
        is_same_name(&own.issuer, &theirs.subject)
            && own.signature.oid.arcs().take(4).eq(key_arcs.take(4))
            && self.identifies_key_of(issuer) == Some(true)
    }

    /// It reads the fields itself, since `AuthorityKeyIdentifier` takes no long serial number.
    fn identifies_key_of(&self, issuer: &Self) -> Option<bool> {
        let (key, theirs) = (issuer.extension::<SubjectKeyIdentifier>().ok()?, issuer.content());
        let is_their_issuer = |name| match name {
            GeneralName::DirectoryName(name) => is_same_name(&name, &theirs.issuer),
            _ => true,
        };
        let matches = |field: &AnyRef<'_>| match field.tag().number().value() {
            0 => key.as_ref().is_none_or(|key| key.0.as_bytes() == field.value()),
            1 => GeneralName::from_der(field.value()).is_ok_and(is_their_issuer),
            _ => field.value() == theirs.serial_number.as_bytes(),
        };
        let wanted = self.extensions().filter(|own| own.extn_id == AuthorityKeyIdentifier::OID);
        let wanted = wanted.map(|own| Vec::<AnyRef<'_>>::from_der(own.extn_value.as_bytes()).ok());
        Some(wanted.collect::<Option<Vec<_>>>()?.iter().flatten().all(matches))
    }

    /// Whether OpenSSL takes its key's signature in TLS 1.2, even where nothing else is checked.
    pub(super) fn may_sign_handshake(&self) -> bool {
        let usage = self.extension::<KeyUsage>().ok().flatten();
        self.content().subject_public_key_info.algorithm.oid == RSA_ENCRYPTION
            || usage.is_none_or(|usage| usage.digital_signature())
    }

    /// `now` is in seconds since 1970.
    pub(super) fn check_dates(&self, now: u64) -> Result<(), CertificateError> {
        let validity = &self.content().validity;
        if now < validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now >= validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else {
            Ok(())
        }
    }
}
