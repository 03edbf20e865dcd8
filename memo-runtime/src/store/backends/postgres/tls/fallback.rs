//! When `sslmode=prefer` may go on in plain text.

use std::io;

use rustls::AlertDescription as Alert;
use rustls::CertificateError::{BadSignature, Expired, InvalidPurpose, NotValidYet, UnknownIssuer};

/// Whether TLS has failed for a reason that would make libpq fail too. Where only this client
/// lacks something, such as a kind of key, libpq would encrypt.
pub(in crate::store::backends::postgres) fn libpq_would_fail(
    error: &tokio_postgres::Error,
) -> bool {
    let cause = std::error::Error::source(error).and_then(|own| own.downcast_ref::<io::Error>());
    let Some(cause) = cause else { return error.is_closed() };
    match cause.get_ref().and_then(|own| own.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(reason)) => {
            matches!(reason, BadSignature | Expired | InvalidPurpose | NotValidYet | UnknownIssuer)
        }
        // The server refuses the client's certificate, or the versions that the URL allows.
        Some(rustls::Error::AlertReceived(alert)) => matches!(
            alert,
            Alert::BadCertificate
                | Alert::CertificateExpired
                | Alert::CertificateRevoked
                | Alert::DecryptError
                | Alert::ProtocolVersion
                | Alert::UnknownCA
                | Alert::UnsupportedCertificate
        ),
        Some(_) => false,
        // rustls takes fewer host names than libpq. Anything else has broken the connection.
        None => cause.kind() != io::ErrorKind::InvalidInput,
    }
}
