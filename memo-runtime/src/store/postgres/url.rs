//! A Postgres URL: libpq's, and the parameters `table` and `pool_size`.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{DEFAULT_TABLE, Postgres, Source};
use crate::Error;
use crate::store::open::bad_url;

const DEFAULT_POOL_SIZE: usize = 4;

impl Postgres {
    pub(in crate::store) fn from_url(rest: &str, deadline: Duration) -> Result<Self, Error> {
        if !rest.starts_with("//") {
            return Err(bad_url("needs `//` after its scheme"));
        }
        let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut pairs: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let mut take = |name: &str| {
            let at = pairs
                .iter()
                .position(|pair| pair.split_once('=').is_some_and(|(own, _)| own == name))?;
            Some(
                percent_decode_str(&pairs.remove(at)[name.len() + 1..])
                    .decode_utf8_lossy()
                    .into_owned(),
            )
        };
        let (table, pool_size, mode, roots) =
            (take("table"), take("pool_size"), take("sslmode"), take("sslrootcert"));
        let pool_size = pool_size.map_or(Some(DEFAULT_POOL_SIZE), |size| {
            size.parse().ok().filter(|size| (1..=1_000).contains(size))
        });
        let pool_size = pool_size
            .ok_or_else(|| bad_url("has a `pool_size` that is no number from 1 to 1000"))?;
        let table = table.unwrap_or_else(|| DEFAULT_TABLE.to_owned());
        if !table.splitn(2, '.').all(|part| (1..=63).contains(&part.len()) && !part.contains('\0'))
        {
            return Err(bad_url("has a `table` whose name is empty or longer than 63 bytes"));
        }

        let mut config: Config = format!("postgres:{base}?{}", pairs.join("&")).parse().map_err(
            |error: tokio_postgres::Error| {
                // An unknown name is quoted, and may be a piece of a password.
                let cause = std::error::Error::source(&error)
                    .map(ToString::to_string)
                    .filter(|cause| cause.starts_with("invalid value"));
                bad_url(format_args!(
                    "has an {} (in a password, write `?` as %3F)",
                    cause.as_deref().unwrap_or("unknown or malformed parameter")
                ))
            },
        )?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(bad_url("has no host"));
        }
        let (mode, verifies) = match mode.as_deref() {
            Some("disable") => (SslMode::Disable, false),
            // As in libpq, the system's roots never go with a fallback to plain text.
            None | Some("allow" | "prefer") if roots.as_deref() == Some("system") => {
                (SslMode::Require, true)
            }
            None | Some("allow" | "prefer") => (SslMode::Prefer, roots.is_some()),
            Some("require") => (SslMode::Require, roots.is_some()),
            Some("verify-ca" | "verify-full") => (SslMode::Require, true),
            Some(_) => {
                return Err(bad_url(
                    "has an `sslmode` other than disable, prefer, require or verify-full",
                ));
            }
        };
        config.ssl_mode(mode);
        let tls = MakeRustlsConnect::new(tls(verifies, roots.filter(|roots| roots != "system"))?);
        Ok(Self::new(Source::Own { config: Box::new(config), tls, pool_size, deadline })
            .table(&table))
    }
}

fn tls(verifies: bool, roots: Option<String>) -> Result<ClientConfig, Error> {
    let provider = CryptoProvider::get_default()
        .cloned()
        .unwrap_or_else(|| Arc::new(crate::store::tls_provider()));
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions();
    let builder = builder
        .map_err(|error| bad_url(format_args!("needs TLS, which cannot be set up: {error}")))?;
    if !verifies {
        return Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyServer(provider)))
            .with_no_client_auth());
    }
    let certificates = match roots {
        Some(path) => CertificateDer::pem_file_iter(path).and_then(Iterator::collect),
        None => Ok(rustls_native_certs::load_native_certs().certs),
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.map_err(|error| {
        bad_url(format_args!("has an `sslrootcert` that cannot be read: {error}"))
    })?);
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// libpq's `prefer` and `require`: the connection is encrypted, and the server may be anyone.
#[derive(Debug)]
struct AnyServer(Arc<CryptoProvider>);

type Signature = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        verify_tls12_signature(
            message,
            certificate,
            signed,
            &self.0.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signature {
        verify_tls13_signature(
            message,
            certificate,
            signed,
            &self.0.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}
