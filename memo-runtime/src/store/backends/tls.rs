//! The cryptography that Redis and Postgres use for TLS.

/// The provider to use if the program has not installed one.
pub(super) fn tls_provider() -> rustls::crypto::CryptoProvider {
    #[allow(deprecated, reason = "the other provider is a large C build")]
    rustls::crypto::ring::default_provider()
}
